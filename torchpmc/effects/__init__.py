"""The conditional kernel: given a few global parameters, the effects are drawn from a normal.

- `sparsity`: which pairs of coordinates the Hessian couples
- `scales`, `split`: which coordinates are global
- `graph`, `structure`: the Hessian of the rest from a few gradients, and its Cholesky factor
- `laplace`, `predictor`: the normal at given globals, and draws from it
"""
