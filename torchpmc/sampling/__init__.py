"""`sample`, its stages, and the methods that fill them in."""
