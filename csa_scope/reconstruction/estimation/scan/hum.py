"""Electrical pick-up. A steady tone draws a plane wave on the frames, at another phase in each."""

import math

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import squared
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.linear import Linear
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.survey import Survey

_MOST_WAVES = 12
"""A bidirectional scan makes four of each tone."""
_LEAST_AMPLITUDE = 0.1
"""Over the noise of the dimmest frame."""


def without_hum(survey: Survey, linear: Linear) -> Measurement:
    """Fit and subtract the waves that no object explains. `linear` is on the survey's grid."""
    step, waves = linear.blur.sampling.step, list[tuple[Array, Array]]()
    while len(waves) < _MOST_WAVES and (peak := _peak(linear)) is not None:
        cycles = _refined(linear.unexplained, peak)
        if not _is_everywhere(linear, cycles):
            break
        amplitudes = _amplitudes(linear, survey.sigma, cycles)
        if amplitudes is None or np.abs(amplitudes).max() < _LEAST_AMPLITUDE * step:
            break
        waves.append((cycles, amplitudes))
        y, x = map(np.arange, linear.grid.frame)
        linear = linear.with_frames(linear.frames - [_wave(a, cycles, y, x) for a in amplitudes])
    if not waves:
        return survey.measurement
    frames = survey.measurement.frames.copy()
    corner = [part.start for part in survey.window] if survey.window else (0, 0)
    y, x = (
        (np.arange(n) - at + 0.5) / step - 0.5
        for n, at in zip(frames.shape[1:], corner, strict=True)
    )
    sizes = []
    for cycles, amplitudes in waves:
        sizes.append(float(np.median(np.abs(amplitudes) * survey.sigma)) / step)
        for frame, amplitude in zip(frames, amplitudes * survey.sigma / step, strict=True):
            frame -= _wave(amplitude, cycles, y, x)
    size, period_px = math.hypot(*sizes), step / math.hypot(*waves[0][0])
    finding = f"Hum of amplitude {size:.3g} drew stripes {period_px:.1f} px apart"
    correction = Correction("hum", size, finding)
    return survey.measurement.corrected(correction, frames=frames)


def _wave(amplitude: complex, cycles: Array, y: Array, x: Array) -> Array:
    down, across = (
        amplitude * np.exp(2j * np.pi * cycles[0] * y),
        np.exp(2j * np.pi * cycles[1] * x),
    )
    return np.asarray(
        np.c_[down.real, -down.imag].astype("f4") @ np.array([across.real, across.imag], "f4")
    )


def _peak(linear: Linear) -> Array | None:
    """The frequency at which the residual stands far above all its neighbours, if there is one."""
    power, frequencies = squared(linear.unexplained_spectra), linear.grid.frequencies
    ratio = power / linear.rings.spread(1 + 1e-3 * linear.signal)
    ratio[linear.grid.radius < 3 / min(linear.grid.frame)] = 0
    near = np.arange(-10, 11)
    for _ in range(6):
        row, column = np.unravel_index(ratio.argmax(), ratio.shape)
        if ratio[row, column] < 30 + 3 * len(linear.frames):
            break
        rows, columns = (row + near) % len(power), np.abs(column + near).clip(0, power.shape[1] - 1)
        around = max(np.median(power[rows, column]), np.median(power[row, columns]))
        if power[row, column] > 30 * around:
            return np.array([frequencies[0][row], frequencies[1][column]])
        ratio[np.ix_(rows, columns)] = 0
    return None


def _coefficients(images: Array, cycles_y: Array, cycles_x: Array) -> Array:
    """Levels × y × x frequencies: the complex amplitudes of these waves, through a Hann window."""
    down, across = (
        np.exp(-2j * np.pi * np.outer(cycles, np.arange(n))) * np.hanning(n) * 2 / (n - 1)
        for cycles, n in zip((cycles_y, cycles_x), images.shape[1:], strict=True)
    )
    sums = (images @ np.ascontiguousarray(across.T, np.complex64).view(np.float32)).view(
        np.complex64
    )
    return np.asarray(2 * down @ sums)


def _refined(images: Array, cycles: Array) -> Array:
    span = 1 / np.array(images.shape[1:])
    for _ in range(4):
        trials = cycles[:, None] + span[:, None] * np.linspace(-1, 1, 9)
        power = squared(_coefficients(images, *trials))
        cycles, span = trials[(0, 1), np.unravel_index(power.argmax(), power.shape)], span / 4
    return cycles


def _is_everywhere(linear: Linear, cycles: Array) -> bool:
    """Hum covers the whole field evenly. What a wrong PSF leaves of a straight object does not."""
    sums = linear.unexplained.astype(np.complex64)
    for axis, frequency in zip((1, 2), cycles, strict=True):
        side = sums.shape[axis]
        parts = np.equal.outer(np.arange(side) * 5 // side, np.arange(5))
        turn = (
            np.exp(-2j * np.pi * frequency * np.arange(side))[:, None] * parts / parts.sum(axis=0)
        )
        sums = np.moveaxis(np.moveaxis(sums, axis, -1) @ turn.astype(np.complex64), -1, axis)
    whole = sums.mean(axis=(1, 2))
    shares = np.tensordot(whole.conj(), sums, 1).real / max(np.vdot(whole, whole).real, 1e-30)
    return bool(np.percentile(shares, 20) > 0.55)


def _amplitudes(linear: Linear, sigma: Array, cycles: Array) -> Array | None:
    """In each frame, with the object's likely share taken out. None if the wave is not hum."""
    frames, grid = linear.frames, linear.grid
    means = frames.mean(axis=(1, 2))
    seen, left = (
        _coefficients(images, cycles[:1], cycles[1:]).ravel()
        for images in (frames - means[:, None, None], linear.unexplained)
    )
    at = (
        round(cycles[0] * grid.shape[0]) % grid.shape[0],
        min(round(abs(cycles[1]) * grid.shape[1]), grid.shape[1] // 2),
    )
    otf, per_power = linear.blur.otfs[:, *at].astype(complex), 9 / frames[0].size
    ring = linear.rings.spread(linear.signal)[at]
    if np.vdot(left, left).real < 0.15 * (np.vdot(seen, seen).real - 8 * per_power * ring):
        return None  # a periodic object, nearly explained
    signal = ring / max(float(linear.blur.power[at]), 1e-30) * (linear.is_open[at])
    rest = per_power * (np.eye(len(otf)) + signal * np.outer(otf, otf.conj()))
    prior = np.diag((np.abs(left) * sigma).max() ** 2 / sigma**2)
    amplitudes, light = np.asarray(prior @ np.linalg.solve(prior + rest, seen)), means * sigma
    # Hum is as strong in a dim frame as in a bright one. A grating or a flickering laser is not.
    dim, bright = (np.abs(amplitudes) * sigma)[[light.argmin(), light.argmax()]]
    return None if light.min() < 0.6 * light.max() and dim < 0.5 * bright else amplitudes
