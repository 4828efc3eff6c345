"""Rows by key: finding the groups, splitting a source into them, and the groups file."""
