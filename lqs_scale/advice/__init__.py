"""Saying when the model is the problem: how the rows that miss the fit lie, and what to try next."""
