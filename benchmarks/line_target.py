"""The closest pair of lines that is resolved, against saturation and photon count.

    python benchmarks/line_target.py

One photon, 500 nm and NA 1.4, where the diffraction limit λ/2NA is 179 nm; four levels up to α.
A pair is resolved if it and all wider ones show two peaks within a quarter of the spacing from
their true places, with a dip of 20 % between them, in the profile averaged along 400 nm of line.
"""

import cases
import numpy as np
from scipy import ndimage, signal

import csa_scope

PIXEL_NM, PITCH_PX = 10, 72
SPACINGS_NM = (180, 160, 140, 120, 100, 80, 70, 60, 50, 40)
PHOTONS = (100, 1000, 10_000, 100_000)
"""In the brightest pixel of the top level, per 20 × 20 nm."""


def resolved_nm(alpha: float, photons: float) -> int | None:
    cases.OPTICS["cw"] = (1.4, 500, PIXEL_NM)
    psfs = cases.epsfs("cw", np.linspace(0.1, 1, 4) * alpha, radius=150)
    truth = np.zeros((192, PITCH_PX * (len(SPACINGS_NM) + 1)))
    lefts = [PITCH_PX * (n + 1) - s // PIXEL_NM // 2 for n, s in enumerate(SPACINGS_NM)]
    for left, spacing in zip(lefts, SPACINGS_NM, strict=True):
        truth[56:136, [left, left + spacing // PIXEL_NM]] = 1
    truth = ndimage.gaussian_filter(truth, 0.8)
    clean = np.array([signal.fftconvolve(truth, psf, "same") for psf in psfs]).clip(0)
    frames = np.random.default_rng(0).poisson(clean * photons / 4 / clean.max())
    profile = csa_scope.deconvolve(frames, psfs).image[76:116].mean(axis=0)
    best = None
    for left, spacing in zip(lefts, SPACINGS_NM, strict=True):
        width = spacing // PIXEL_NM
        middle = left + width // 2
        peaks = [
            middle - width + profile[middle - width : middle + 1].argmax(),
            middle + profile[middle : middle + width + 1].argmax(),
        ]
        placed = np.abs(np.subtract(peaks, [left, left + width])).max() <= width / 4
        if not placed or profile[peaks[0] : peaks[1] + 1].min() > 0.8 * profile[peaks].min():
            break
        best = spacing
    return best


if __name__ == "__main__":
    print("     α " + "".join(f"{photons:9}" for photons in PHOTONS))
    for alpha in (0.01, 1, 4, 16, 64):
        print(f"{alpha:6g} " + "".join(f"{resolved_nm(alpha, n) or '-':>9}" for n in PHOTONS))
