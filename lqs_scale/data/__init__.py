"""Reading and writing rows. The only importer of pyarrow."""
