"""How strongly to smooth, chosen from the data."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.spectrum import Band


def smoothness_weight(band: Band) -> float:
    """The λ of ½λ‖∇²c‖² whose filter passes as many frequencies as the data really measure."""
    counts = band.rings.counts
    measured = max(float(counts @ (band.snr / (1 + band.snr))), float(counts[:2].sum()))
    penalty = band.rings.mean(band.rings.grid.laplacian**2)
    trials = np.geomspace(1e-12, 1e6, 181) * band.transfer.max()
    passed = (band.transfer / (band.transfer + np.outer(trials, penalty) + 1e-30)) @ counts
    return float(np.exp(np.interp(measured, passed[::-1], np.log(trials[::-1]))))


def contrast(image: Array) -> float:
    """Variance over squared mean, of an image whose noise has variance 1."""
    return max(float(image.var()) - 1, 0) / max(float(image.mean()) ** 2, 1e-12)
