"""The shapes that a mesh stands for: moving cells onto them, and the gap that is left."""
