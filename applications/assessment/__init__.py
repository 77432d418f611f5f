"""Verdicts on stations and zones against a rule."""
