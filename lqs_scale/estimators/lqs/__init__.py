"""Least Quantile of Squares: minimise the q-th smallest absolute residual."""
