"""The paper's mixed-integer models, one to a file."""
