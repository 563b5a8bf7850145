"""Where u is singular, as the problem foretells: at corners, and along boundaries and jumps."""
