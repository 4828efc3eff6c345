"""Branch and bound without a coefficient box: over rows, and over hyperplanes."""
