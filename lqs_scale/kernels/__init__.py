"""Compiled building blocks over plain arrays, shared by the search and the exact solvers."""
