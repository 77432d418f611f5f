"""Batches of fits, comparisons and maps that survive failure."""
