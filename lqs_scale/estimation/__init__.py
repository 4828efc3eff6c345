"""What the pipeline asks of an estimator, and what it gets back."""
