"""Huber's M estimate, which resists outliers in the response but not in the features."""
