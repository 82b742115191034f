"""The numbers in which the solve of a plane and of a volume differ."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """They were chosen on the benchmarks' tuning objects, and on the public cases."""

    paid: tuple[float, float]
    """The evidence rule's penalty for each determined parameter, for the slope and for the
    brightness. In theory it is 1. Both are measured on the image that they are to predict, so they
    look better than they are, and more so in three dimensions."""
    spread: float
    """The share of each neighbour's slope that a pixel takes, so that a spot's top may curve."""
    rounds: int
    iterations: float
    """Of each round, if Σ|Ψ|² is a thousandth at the band's edge."""
    iterations_power: float
    """Brighter frames reach further into the optics' weak frequencies, and get more iterations by
    this power of Σ|Ψ|²."""
    data_rho: float
    """The ADMM penalty of the data, over their mean weight."""
    positive_rho: float
    """That of positivity, over Σ|Ψ|² at the band's edge. A volume is mostly dark, so more."""
    prior_rho: tuple[float, float]
    """That of the prior in the first and the last round, on the same scale. While it is small,
    spots sharpen quickly. Once it is large, even regions settle."""


PLANE = Tuning(
    paid=(1.2, 1.0),
    spread=0.07,
    rounds=14,
    iterations=5.4,
    iterations_power=0.18,
    data_rho=0.23,
    positive_rho=0.3,
    prior_rho=(0.13, 75),
)
VOLUME = Tuning(
    paid=(1.6, 1.6),
    spread=0.14,
    rounds=7,
    iterations=4,
    iterations_power=0,
    data_rho=0.1,
    positive_rho=4,
    prior_rho=(2, 8),
)
