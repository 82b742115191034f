"""The delay from galvo command to detected signal, from a two-way scan."""

import numpy as np
from scipy import fft, ndimage

from csa_scope.arrays import Array
from csa_scope.errors import CalibrationError
from csa_scope.settings import Frozen, Positive


class LinePhase(Frozen):
    """The mirrors' lag, at which both directions of a bidirectional scan meet."""

    lag_us: Positive


def line_offset_px(image: Array) -> float:
    """How far to the right the even lines lie of the odd ones."""
    return line_offset_and_error_px(image)[0]


def line_offset_and_error_px(image: Array) -> tuple[float, float]:
    """The offset of `line_offset_px`, and its standard error from how much the lines disagree."""
    smooth = ndimage.gaussian_filter1d(image.astype(float), 1.0, axis=1)
    smooth -= smooth.mean(axis=1, keepdims=True)
    width, fine = image.shape[1], 32
    taper = np.minimum(1, 8 * np.sin(np.pi * (np.arange(width) + 0.5) / width) ** 2)
    # Comparing each odd line with the mean of both neighbours cancels any slant in the sample.
    odd = smooth[1:-1:2] * taper
    even = (smooth[0:-2:2] + smooth[2::2]) / 2 * taper
    cross = fft.rfft(even, 2 * width) * fft.rfft(odd, 2 * width).conj()
    correlation = fft.irfft(cross.sum(0), 2 * width * fine) * fine
    peak = int(correlation.argmax())
    if not correlation[peak] > 0.5 * np.sqrt((even**2).sum() * (odd**2).sum()):
        raise CalibrationError(
            "The line phase cannot be found: the scan shows no clear structure. Focus on beads or "
            "a bright, detailed part of the sample."
        )
    offset_px = float((peak / fine + width) % (2 * width) - width)
    waves = 2 * np.pi * fft.rfftfreq(2 * width)
    at_peak = cross * np.exp(1j * waves * offset_px)
    slopes, curvature = at_peak.imag @ waves, (at_peak.real @ waves**2).sum()
    return offset_px, float(np.linalg.norm(slopes) / curvature)
