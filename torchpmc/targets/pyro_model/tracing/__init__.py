"""Running a model once, with chosen values, to get its sites."""
