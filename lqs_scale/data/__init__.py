"""Tables: their sources, cells, formats and storage. The only importer of pyarrow."""
