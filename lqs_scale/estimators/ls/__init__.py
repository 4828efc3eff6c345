"""Least squares: the baseline that has no robustness."""
