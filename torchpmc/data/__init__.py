"""Data files, read as people really save them, and turned into a function's arguments."""
