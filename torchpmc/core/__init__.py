"""The bottom layer: log weights, diagnostics, resampling, random numbers, ranks and files."""
