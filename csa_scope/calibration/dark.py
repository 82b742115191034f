"""The detectors' output without light."""

from csa_scope.arrays import Array
from csa_scope.settings import Frozen


class DarkLevel(Frozen):
    """One value for each detector."""

    offsets_v: tuple[float, ...]
    noise_v: tuple[float, ...]
    """Standard deviation of single samples."""

    @classmethod
    def from_samples(cls, samples: Array) -> "DarkLevel":
        return cls(
            offsets_v=samples.mean(axis=1, dtype=float).tolist(),
            noise_v=samples.std(axis=1, dtype=float).tolist(),
        )

    def light(self, volts: Array, polarity: str, detector: int = 0) -> Array:
        """Raw volts as signal above the dark level. Noise below zero is kept."""
        return (volts - self.offsets_v[detector]) * (1 if polarity == "positive" else -1)
