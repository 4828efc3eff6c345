"""Rows by key: finding the groups, cutting a source into them, and the groups file."""
