"""What every layer shares: the problem, the options, errors and tallies. Imports nothing else from the package."""
