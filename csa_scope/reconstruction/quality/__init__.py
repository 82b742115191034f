"""How far a result can be trusted. Start at `evidence`."""
