# Example 1 of the paper: alpha goes to (1/3, 1/3, 1/3) and the KL estimate to 0.
seed: 0
target:
  log_prob: paper.py:normal_mixture
  dim: 5
kernels: paper.py:MIXTURE_COMPONENTS
weights: [0.6, 0.3, 0.1]
trainer:
  num_particles: 1000
  max_iterations: 25
