"""The conditional kernel: given a few global parameters, the effects are drawn from a normal.

- `sparsity`: which pairs of coordinates the Hessian couples
- `scales`, `split`: which coordinates are global
- `terms`: the log density as a sum of terms
- `graph`, `structure`, `factor`: the pattern of the effects' Hessian, and its Cholesky factor
- `differences`, `design`, `assembly`, `routes`: that Hessian from gradients or from the tape
- `newton`: the effects' mode
- `laplace`, `predictor`: the normal at given globals, and draws from it
"""
