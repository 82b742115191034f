"""Checks a rig or a plan before any light is used. Start at `doctor` or `dry_run`."""
