"""The detectors' output without light."""

from csa_scope.arrays import Array
from csa_scope.settings import Frozen


class DarkLevel(Frozen):
    """Each detector's output without light: volts, or millions of counts per second."""

    offsets: tuple[float, ...]
    noise: tuple[float, ...]
    """Standard deviation of single samples."""

    @classmethod
    def from_samples(cls, samples: Array) -> "DarkLevel":
        return cls(
            offsets=samples.mean(axis=1, dtype=float).tolist(),
            noise=samples.std(axis=1, dtype=float).tolist(),
        )
