"""The detectors' output without light."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.settings import Frozen


class DarkLevel(Frozen):
    """Each detector's output without light: volts, or millions of counts per second."""

    offsets: tuple[float, ...]
    noise: tuple[float, ...]
    """Standard deviation of single samples."""

    @classmethod
    def from_samples(cls, samples: Array) -> "DarkLevel":
        """Average detectors × samples. Spikes are left out, as they are of ramps and frames."""
        distance = np.abs(samples - np.median(samples, axis=1, keepdims=True))
        usual = np.percentile(distance, 95, axis=1, keepdims=True)
        kept = (distance <= 10 * usual) | (usual == 0)  # a counter's dark counts are no spikes
        return cls(
            offsets=samples.mean(axis=1, dtype=float, where=kept).tolist(),
            noise=samples.std(axis=1, dtype=float, where=kept).tolist(),
        )
