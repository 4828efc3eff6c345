"""A fit from beginning to end."""
