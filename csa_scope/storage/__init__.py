"""Runs, calibrations and images on disk."""
