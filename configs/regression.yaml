# The data are synthetic: slopes 0.8 and -0.3, intercepts 2, 3 and 5, and noise of sd 0.5.
seed: 0
target:
  model: regression.py:model
  data: regression.csv  # `growth` is found by its name
  args:
    X: {columns: [light, water]}
    plot: {dtype: int}
    num_plots: 3
