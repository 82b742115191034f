"""The noise's spectrum, from frequencies that are too high for the optics across its axis.

A slow preamplifier, interpolation or smoothing filters the image along with its noise, and is
undone. Light that wavers along the line adds noise at low frequencies, which then count for less.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from csa_scope.arrays import Array
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.measurement import Measurement, Window
from csa_scope.reconstruction.estimation.noise import noise_level
from csa_scope.reconstruction.estimation.scan.bidirectional import lags_both_ways

_BINS, _BEYOND = 32, (0.32, 0.485)
CYCLES = (np.arange(_BINS) + 0.5) / (2 * _BINS)
"""Per pixel: where the spectra are known."""
_LEAST_CORRELATION, _LEAST_EXCESS, _MOST_EXCESS = 0.05, 1.4, 50.0
_MOST_LEAK, _NOISELESS = 0.5, 7e-4
"""The last is of the brightest pixel. Less noise is hidden by what leaks from the image itself."""
_POLES, _ZEROS = (a.ravel() for a in np.meshgrid(np.arange(0, 0.86, 0.02), np.arange(0, 0.8, 0.1)))


def unfiltered(measurement: Measurement, window: Window | None) -> Measurement:
    """Undo any filter along y and x."""
    for axis, name in ((-2, "y"), (-1, "x")):
        spectra, chance, top = _spectra(measurement, window, axis)
        pole, power = _best_filter(spectra, chance)
        if (size := _correlation(power)) > max(_LEAST_CORRELATION, 3 * chance / np.sqrt(_BINS)):
            is_causal = name == "x" and _runs_rightwards(measurement, top, pole)
            frames = _unfiltered(measurement.frames, power, pole * is_causal, axis)
            finding = f"Pixels were blurred together along {name}, with a correlation of {size:.2f}"
            remedy = "dwell longer or use a faster preamplifier, and do not smooth or interpolate"
            correction = Correction(f"filter_{name}", size, "correlation", finding, remedy)
            measurement = measurement.corrected(correction, frames=frames)
    return measurement


def with_streaks(measurement: Measurement, window: Window | None) -> Measurement:
    """Note the noise along the line that is above the white level."""
    spectra, chance, _ = _spectra(measurement, window, -1)
    ratios = np.log(spectra / np.median(spectra[:, CYCLES > 0.25], axis=1, keepdims=True))
    ratios = ndimage.gaussian_filter1d(ratios, 1, mode="reflect")
    excess = np.exp(np.where(ratios > 1.5 * chance, ratios, 0)).clip(1, _MOST_EXCESS)
    if (size := float(excess[:, CYCLES < 0.1].mean(axis=1).max())) < _LEAST_EXCESS + 1.5 * chance:
        return measurement
    finding = f"Noise that runs along the line raised the noise's power {size:.1f}-fold"
    remedy = "check the laser's and the detector's stability, or average faster scans"
    correction = Correction("streaks", size, "ratio", finding, remedy)
    return measurement.corrected(correction, noise_excess=excess)


def _spectra(
    measurement: Measurement, window: Window | None, axis: int
) -> tuple[Array, float, Array]:
    """Each frame's noise spectrum, their relative error, and the clearest frame.

    They are white if the clearest frame's is, or if the image itself would pass for noise.
    """
    within = measurement.within(window)
    part, top = within.frames, within.clearest
    white = np.ones((len(part), _BINS)), 0.0, (frame := part[top])
    is_leaky = width_px(within.psfs[0]) < 3 and _leak(frame, within.psfs[top]) > _MOST_LEAK
    if is_leaky or not _shows_noise(frame):
        return white
    spectrum, chance = _spectrum(frame, axis)
    if _correlation(spectrum) < 0.6 * _LEAST_CORRELATION:
        return white
    return np.array([_spectrum(each, axis)[0] for each in part]), chance, frame


def _shows_noise(frame: Array) -> bool:
    least = _NOISELESS * float(np.abs(frame).max())
    return min(frame.shape[-2:]) >= 56 and noise_level(frame) >= least


def _leak(frame: Array, psf: Array) -> float:
    """The largest share that the sample can have of the frequencies where the noise is measured.

    A sample has no more power there than at a third of those frequencies.
    """
    shares = []
    for axis in (-2, -1):
        ratios = []
        for image in (frame - frame.mean(), psf):
            side = max(image.shape[axis], 64)
            power = np.abs(fft.rfft(np.moveaxis(image, axis, -1), side)) ** 2
            power, cycles = power.reshape(-1, power.shape[-1]).mean(axis=0), fft.rfftfreq(side)
            high, low = ((k * cycles > _BEYOND[0]) & (k * cycles < _BEYOND[1]) for k in (1, 3))
            ratios.append(power[high].mean() / (power[low].mean() + 1e-30))
        shares.append(ratios[1] / (ratios[0] + 1e-30))
    return float(min(shares))


def _runs_rightwards(measurement: Measurement, frame: Array, pole: float) -> bool:
    """Whether the filter is a preamplifier's in a one-way scan, whose lag is still in the frames.

    Our own scans calibrate that lag away, and a filter along y as well was applied afterwards.
    """
    is_later = any(correction.kind == "filter_y" for correction in measurement.corrections)
    return not (measurement.order or is_later or lags_both_ways(frame, pole))


def _unfiltered(frames: Array, power: Array, pole: float, axis: int) -> Array:
    """Undo a filter of this |H|², of which one causal `pole` is a part, and the rest symmetric."""
    rest = power * np.abs(1 - pole * np.exp(-2j * np.pi * CYCLES)) ** 2
    frames = filtered(frames, np.tile(rest**-0.5, (len(frames), 1)), axis)
    for frame in frames if pole else ():
        frame[..., 1:] += pole / (1 - pole) * np.diff(frame)
    return frames


def whitened(measurement: Measurement) -> Measurement:
    """The frames and their PSFs through the filter that makes the excess noise white."""
    if (excess := measurement.noise_excess) is None:
        return measurement
    gains = np.sqrt(excess[:, :1] / excess)
    psfs = np.pad(measurement.psfs, [(0, 0)] * (measurement.psfs.ndim - 1) + [(8, 8)])
    frames = filtered(measurement.frames, gains, -1)
    return replace(measurement, frames=frames, psfs=filtered(psfs, gains, -1), noise_excess=None)


def filtered(frames: Array, gains: Array, axis: int) -> Array:
    """Each frame through its own gains at `CYCLES`, without a shift or a change of the mean."""
    side, result = frames.shape[axis], np.empty_like(frames)
    for level, gain in enumerate(gains):
        gain = np.interp(np.arange(side) / (2 * side), CYCLES, gain / gain[0])
        gain = gain.astype(np.float32).reshape(side, *[1] * (-1 - axis))
        result[level] = fft.idct(fft.dct(frames[level], axis=axis) * gain, axis=axis)
    return result


def ripple(frame: Array) -> float:
    """The RMS by which the noise's log spectrum along the line swings, as an echo makes it."""
    if not _shows_noise(frame):
        return 0.0
    spectrum, chance = _spectrum(frame, -1)
    logs, cycles = np.log(spectrum[CYCLES > 0.08]), CYCLES[CYCLES > 0.08]
    swing = logs - np.polynomial.Polynomial.fit(cycles, logs, 3)(cycles)
    return float(np.sqrt(max(swing.var() - 2.5 * chance**2, 0)))


def _spectrum(frame: Array, axis: int) -> tuple[Array, float]:
    """The noise's power at `CYCLES` along an axis, and the relative error of each value."""
    lines = np.diff(frame if axis == -1 else frame.swapaxes(-1, -2), 4, axis=-2)[..., 6:-6]
    # Above any optical band, and below that of a bidirectional offset.
    low, high = (round(2 * cycles * lines.shape[-2]) for cycles in _BEYOND)
    lines = fft.idct(fft.dct(lines, axis=-2)[..., low:high, :], axis=-2)
    lines /= np.abs(lines).max() or 1
    # At the same variance everywhere, a few bright objects do not decide.
    local = ndimage.uniform_filter(np.abs(lines), (5, 24), axes=(-2, -1))
    lines /= np.maximum(local, 0.3 * local.mean() + 1e-30)
    power = (fft.dct(lines) ** 2).reshape(-1, lines.shape[-1]).mean(axis=0, dtype=float)
    bins = np.arange(power.size) * _BINS // power.size
    power = np.bincount(bins, power) / np.bincount(bins) + 1e-30
    return power / np.median(power), float(np.sqrt(2.5 * _BINS / lines.size))


def _correlation(power: Array) -> float:
    """Of a pixel's noise with its neighbour's."""
    return float(power @ np.cos(2 * np.pi * CYCLES) / power.sum())


def _best_filter(spectra: Array, chance: float) -> tuple[float, Array]:
    """The pole and |H|² of the filter with one pole and one zero that fits the spectra best."""
    cosine, a, b = np.cos(2 * np.pi * CYCLES), _POLES[:, None], _ZEROS[:, None]
    powers = (1 + b * b + 2 * b * cosine) / (1 + a * a - 2 * a * cosine)
    misfit = np.log(spectra[:, None] / powers)
    misfit -= misfit[..., CYCLES > 0.15].mean(axis=-1, keepdims=True)
    # At low frequencies, wavering light and jitter may lift the noise above the filter's curve.
    misfit = np.where(CYCLES > 0.15, misfit, np.clip(misfit, None, 2.5 * chance))
    best = (misfit**2).sum(axis=(0, 2)).argmin()
    return float(_POLES[best]), powers[best]
