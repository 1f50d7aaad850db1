"""Running a function of one point for many points, fast."""
