"""Reading CSV files, and any other cells that people typed."""
