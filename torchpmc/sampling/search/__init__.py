"""Finding where the mass is. `modes.search` reads top to bottom; docs/search.md says why."""
