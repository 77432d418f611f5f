"""Reviewing a network: which stations to close, where to open one, and what each represents."""
