"""The regularised, non-negative least-squares solver. Start at `solve`."""
