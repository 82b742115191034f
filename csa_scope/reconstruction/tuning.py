"""The solver's constants that were fitted to simulated stacks. `benchmarks/tune.py` refits them."""

from dataclasses import dataclass


@dataclass
class Tuning:
    first_weight: float = 3.8
    """The first guess at λ, over the value at which a linear filter passes the measured band."""
    least_weight: float = 6.4
    """The lowest λ, over the value at which it passes all that a PSF can be known for."""
    evidence: float = 2.0
    """The penalty paid for each parameter that the data determine."""
    adapted_weight: float = 0.3
    """λ of the adapted prior, over that of the uniform one."""
    sparsity_power: float = 1.0
    """A sparse image lowers λ by this power of its sparsity."""

    local_periods: float = 0.19
    """The reach of the curvature's covariance, in resolved periods."""
    near_periods: float = 0.24
    """The same for a pixel's own brightness."""
    far_periods: float = 2.6
    """The same for the brightness of its surroundings."""
    own_light: float = 2.0
    """The power of a pixel's own brightness by which the covariance is scaled."""
    surrounding_light: float = -0.95
    """The same for the brightness of its surroundings."""
    energy: float = -1.3
    """The same for the squared curvature."""
    isotropy: float = 0.005
    least_energy: float = 0.015
    least_light: float = 0.006

    positive_rho: float = 1.5
    """The ADMM penalty ρ for positivity, over Σ|Ψ|² at the edge of the band."""
    curvature_rho: float = 0.2
    """The same for the prior, over λ."""
    data_rho: float = 0.09


TUNING = Tuning()
