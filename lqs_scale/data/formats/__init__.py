"""Each kind of table that can be read or written, and how it is recognised."""
