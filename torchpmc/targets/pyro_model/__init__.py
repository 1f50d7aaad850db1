"""The machinery behind `PyroTarget`. Importing its modules, `batching` aside, imports Pyro.

A model is always run as written, for one point; `torch.vmap` makes that a batch. Each part imports
only those above it in this list.

- `batching`: a function of one point as a tape of torch calls, shortened, differentiated,
  replayed for many and compiled
- `tracing`: one run of the model on its arguments, giving its sites
- `scoring`: which coordinates belong to a site, and its log density
- `enumeration`: summing discrete sites out
- `joint`: all of these as one function of a point
- `outputs`: values, prior and predictive draws, pointwise likelihoods, axis names, and guides
- `prediction`: the prior predictive distribution, and predictions for new rows and groups
- `masking`: leaving out the observations that a table's missing cells touch
- `startup`: finding out how a model can be run, and checking it there and at the posterior
"""
