"""The adaptive loop and its steps."""
