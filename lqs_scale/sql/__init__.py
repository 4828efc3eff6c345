"""A model as one SELECT. No other folder uses sqlglot."""
