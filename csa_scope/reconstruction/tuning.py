"""The solver's constants that were fitted to simulated stacks. `benchmarks/tune.py` refits them."""

from dataclasses import dataclass


@dataclass
class Tuning:
    first_weight: float = 3.31
    """The first guess at λ, over the value at which a linear filter passes the measured band."""
    least_weight: float = 11.6
    """The lowest λ, over the value at which it passes all that a PSF can be known for."""
    clear_weight: float = 1.82
    """The same, over the first of those values, for frames as clear as 3,000 photons to a pixel."""
    clear_power: float = 0.844
    """The power of the photons by which that grows."""
    evidence: float = 1.81
    """The penalty paid for each parameter that the data determine."""
    adapted_weight: float = 0.365
    """λ of the adapted prior, over that of the uniform one."""
    sparsity_power: float = 0.971
    """A sparse image lowers λ by this power of its sparsity."""

    single_weight: float = 0.638
    """A dense image from one compressed channel, whose band ends abruptly, multiplies λ by this."""
    slope_weight: float = 0.0755
    """Of a uniform penalty on the first derivatives, in a dense image, at the edge of the band."""

    local_periods: float = 0.202
    """The reach of the curvature's covariance, in resolved periods."""
    near_periods: float = 0.248
    """The same for a pixel's own brightness."""
    far_periods: float = 2.09
    """The same for the brightness of its surroundings."""
    background: float = 0.0579
    """The share of the surroundings' brightness that is taken from a pixel's own."""
    own_light: float = 1.95
    """The power of a pixel's own brightness by which the covariance is scaled."""
    surrounding_light: float = -0.987
    """The same for the brightness of its surroundings."""
    energy: float = -1.2
    """The same for the squared curvature."""
    dense_energy: float = 0.718
    """What is added to that in a dense image."""
    isotropy: float = 0.00289
    dense_isotropy: float = 0.119
    least_energy: float = 0.00524
    least_light: float = 0.00603

    positive_rho: float = 1.0
    """The ADMM penalty ρ for positivity, over Σ|Ψ|² at the edge of the band."""
    curvature_rho: float = 0.26
    """The same for the prior, over λ."""
    data_rho: float = 0.095


TUNING = Tuning()
