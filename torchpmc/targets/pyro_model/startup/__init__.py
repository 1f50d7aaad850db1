"""Finding out how a model can be run, and checking the answer."""
