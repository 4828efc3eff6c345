"""The rows of a fit: the sample that is held in memory, and passes over all of them."""
