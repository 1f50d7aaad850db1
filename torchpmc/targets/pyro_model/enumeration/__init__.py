"""Summing discrete sites out."""
