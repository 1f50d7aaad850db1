"""Finding where the mass is."""
