"""Callbacks that watch, save or stop a run."""
