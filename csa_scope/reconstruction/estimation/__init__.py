"""What a stack says about its own rig and sample. Start at `estimate`."""
