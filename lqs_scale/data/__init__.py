"""Tables: their sources, formats and storage. The only importer of pyarrow."""
