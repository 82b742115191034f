"""Plans, the routines that carry them out, and their events."""
