"""Reconstruction from files to files."""
