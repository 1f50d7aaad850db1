"""The threshold of `softplus` by which a tape's log likelihood of binary data is known."""

LINEAR_FROM = 40.0
"""Beyond this, log(1 + exp(z)) is z to double precision."""
