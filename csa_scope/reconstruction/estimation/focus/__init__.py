"""The PSF and the saturation, as the stack itself shows them. Start at `fit`."""
