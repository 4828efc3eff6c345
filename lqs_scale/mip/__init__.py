"""Mixed-integer models of a regression, and running them."""
