"""Where work runs: on threads or on Ray. The only importer of ray."""
