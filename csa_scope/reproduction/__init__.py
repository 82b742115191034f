"""The CSA paper, recomputed and compared."""
