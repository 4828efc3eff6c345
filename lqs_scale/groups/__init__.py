"""Many fits at once: one model for each group of rows."""
