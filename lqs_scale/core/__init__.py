"""What every layer shares: the problem, the options, errors and accumulators. Imports nothing else from the package."""
