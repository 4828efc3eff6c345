"""Balanced clusters, their weighted representatives and the bounds on what they lose."""
