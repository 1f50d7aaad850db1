"""The command line, its configs and its data files."""
