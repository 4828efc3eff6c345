"""A fitted model as plain data: its record, its terms and its file."""
