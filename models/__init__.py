"""Covariances, priors and the PyMC models."""
