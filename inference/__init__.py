"""Sampling, diagnostics, saved fits, prediction and maps."""
