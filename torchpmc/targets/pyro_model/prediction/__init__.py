"""Simulating a model's observations: from its prior, and from its posterior for new rows."""
