"""The operator, the data and the boundary conditions, checked once."""
