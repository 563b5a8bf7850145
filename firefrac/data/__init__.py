"""The operator L and the right-hand side, written on one mesh."""
