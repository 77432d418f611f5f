"""Exact Bayesian space-time kriging of air quality."""
