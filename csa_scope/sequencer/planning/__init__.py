"""Plans, and how they fit a rig. Nothing here moves or lights anything. Start at `plan`."""
