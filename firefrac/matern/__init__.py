"""Gaussian random fields with Matérn covariance, and inference from data at points."""
