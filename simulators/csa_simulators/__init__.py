"""The virtual bench and the simulated devices wired to it."""
