# Example 3 of the paper. The log evidence is -18.580. See docs/method.md for the kernels' limit.
seed: 0
target:
  model: paper.py:contingency_table
  args:
    counts: &counts [[60, 364], [36, 240]]
kernels:
  walk:
    class_path: ladder
    init_args:
      covariance: &covariance
        class_path: paper.py:inverse_information
        init_args: {counts: *counts}
      scales:
        class_path: numpy.geomspace
        init_args: {start: 1.35e-19, stop: 1.54e7, num: 10}
initial:
  class_path: MultivariateStudentT
  init_args:
    df: 4
    loc: {class_path: paper.py:mle, init_args: {counts: *counts}}
    covariance_matrix: *covariance
trainer:
  num_particles: 2e5
  max_iterations: 10
