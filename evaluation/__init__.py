"""Scores, cross-validation, the criteria table, plots and the report."""
