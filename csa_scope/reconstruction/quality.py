"""Measures of an image against a known truth."""

import numpy as np

from csa_scope.arrays import Array


def relative_error(image: Array, truth: Array, border_px: int = 8) -> float:
    """Relative L2 error after the best overall scale, leaving out a border."""
    rows, columns = (slice(border_px, side - border_px) for side in truth.shape[-2:])
    x, t = (values[..., rows, columns].astype(float).ravel() for values in (image, truth))
    return float(np.linalg.norm(x * (x @ t) / (x @ x) - t) / np.linalg.norm(t))
