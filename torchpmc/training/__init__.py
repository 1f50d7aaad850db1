"""The loop around the step, and the callbacks that watch, save and stop it."""
