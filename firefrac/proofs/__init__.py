"""Proven bounds of the error. The theorem and its proof are in docs/proof.rst."""
