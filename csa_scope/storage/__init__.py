"""Everything on disk: csa-scope's own files in `run`, and other programs' in `external`."""
