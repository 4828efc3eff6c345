"""Writing a table of any size as part files, and publishing those whole or not at all."""
