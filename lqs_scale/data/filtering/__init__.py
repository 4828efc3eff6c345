"""The option `where`: its syntax, its meaning for typed columns, and what it says of rows that are not yet read."""
