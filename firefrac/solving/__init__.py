"""``solve``, ``terms`` and what they return."""
