"""Runs and users' images as stacks with their PSFs. Start at `sources`."""
