"""Faults of the scan and the detector: in single pixels, in whole lines, and in the noise."""
