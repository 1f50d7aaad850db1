"""The machinery behind `PyroTarget`. Importing its modules imports Pyro.

A model is always run as written, for one point; `torch.vmap` makes that a batch.

- `program`: one run of the model, giving its sites
- `layout`: which coordinates belong to which site
- `scoring`, `families`: the log density of a site
- `enumeration`, `parallel`, `elimination`: summing discrete sites out
- `tape`, `squares`: replaying the batched model without Pyro, and shortening regressions
- `buffers`: help for library code that vmap cannot run unaided
- `joint`: all of these as one function of a point
- `discovery`, `startup`, `diagnosis`: finding out how a model can be run, and checking the answer
- `draws`, `tables`, `guides`: values, prior and predictive draws, and guides as distributions
"""
