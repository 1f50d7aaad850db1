# Example 2 of the paper: alpha moves to the least divergence, inside the simplex.
seed: 0
target:
  log_prob: paper.py:NORMAL.log_prob
  dim: 3
kernels: paper.py:WALKS
weights: [0.8, 0.1, 0.1]
initial:
  class_path: StudentT
  init_args: {df: 3.0, loc: 0.0, scale: 5.0}
trainer:
  num_particles: 5e4
  max_iterations: 100
