"""What the searches of all estimators share: robust starts, concentration, and the record of attempts."""
