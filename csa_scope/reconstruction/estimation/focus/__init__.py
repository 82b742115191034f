"""The PSF, the saturation and the light from out of focus, as the stack shows them."""
