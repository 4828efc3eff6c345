"""Scales, outliers and errors, computed from the returned coefficients on all rows."""
