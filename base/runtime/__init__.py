"""Executors, the scheduler, progress bars and displays."""
