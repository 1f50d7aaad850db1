"""Values, prior and predictive draws, and guides as distributions."""
