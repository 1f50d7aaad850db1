"""Supports, and the bijections that lead onto them from the real numbers."""
