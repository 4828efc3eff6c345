"""The problem, the options, the result and its file. Imports nothing else from the package."""
