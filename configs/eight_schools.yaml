# A config with only a target runs `sample`.
seed: 0
target:
  model: eight_schools.py:model
  args:
    y: [28, 8, -3, 7, -1, 1, 18, 12]
    sigma: [15, 10, 16, 11, 9, 11, 10, 18]
