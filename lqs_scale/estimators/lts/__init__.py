"""Least trimmed squares: minimise the sum of the q smallest squared residuals."""
