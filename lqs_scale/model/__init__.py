"""The result of a fit, its terms and its file."""
