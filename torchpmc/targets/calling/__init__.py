"""Calling a user's code: in the run's dtype and device, and surviving its failures."""
