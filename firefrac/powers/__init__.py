"""Functions of L on one mesh."""
