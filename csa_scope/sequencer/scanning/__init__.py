"""Scans frames and reads the meter. Start at `measure`, then `stacks`."""
