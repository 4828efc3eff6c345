"""What the walk of a fit asks of an estimator, and what it gets back."""
