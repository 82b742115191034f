"""The ways to make one image from a stack. Start at `choice`."""
