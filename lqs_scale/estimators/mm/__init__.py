"""The bisquare S estimate, which minimises a robust scale, and the MM estimate, which makes it efficient."""
