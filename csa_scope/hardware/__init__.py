"""Device protocols, the rig file, and the guard that owns the beam."""
