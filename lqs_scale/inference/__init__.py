"""From any estimator's fit to its scale, its outliers and its errors. docs/inference.md has the formulas."""
