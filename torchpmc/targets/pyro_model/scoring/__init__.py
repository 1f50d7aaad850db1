"""A site's coordinates and its log density."""
