"""The priors that a `Posterior` takes, as densities on the unconstrained space."""
