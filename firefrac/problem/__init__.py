"""What the user stated, and its state on one mesh."""
