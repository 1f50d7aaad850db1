"""One iteration of Population Monte Carlo, with no I/O."""
