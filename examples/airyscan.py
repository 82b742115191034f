"""General SDI on a measured Airyscan image: python airyscan.py DETECTORS.tif [RESULT.tif]

The file holds one image for each of the 32 detector elements, taken at NA 1.4 with 488 nm
excitation and 522 nm emission. The PSFs are modelled, and the shifts are measured from the images.
"""

import sys

import numpy as np
import tifffile
from scipy import ndimage

import csa_scope
from csa_scope.analysis import Psf, frc_resolution_px, pseudoinverse

images = tifffile.imread(sys.argv[1]).astype(np.float32)
pixel_nm = csa_scope.describe(sys.argv[1])["pixel_nm"]

# Each small element sees the product of the excitation and the emission PSF, off its own centre.
excitation, emission = (Psf.ideal(1.4, nm, photons=1).sample(pixel_nm, 16) for nm in (488, 522))
psf = excitation * emission

result = csa_scope.deconvolve(images, np.tile(psf, (len(images), 1, 1)))
print(f"The images are shifted by up to {np.abs(result.shifts_px).max() * pixel_nm:.0f} nm.")
if sys.argv[2:]:
    tifffile.imwrite(sys.argv[2], result.image)

# Alternate elements make two halves with independent noise, and about the same mean position.
light = images - result.noise.offset
psfs = np.array([ndimage.shift(psf, s) for s in result.shifts_px]) * result.gains[:, None, None]
known = {"dark_level": 0, "register": False, "as_given": True}
methods = {
    "Summed detectors": lambda y, h: y.sum(axis=0),
    "Joint, linear": lambda y, h: pseudoinverse(y, h, lam=0.05),
    # A prior can make both halves agree on detail that neither measured: trust the linear figure.
    "Joint, default": lambda y, h: csa_scope.deconvolve(y, h, **known).image,
}
for name, combine in methods.items():
    halves = [combine(light[start::2], psfs[start::2]) for start in (0, 1)]
    periods = [frc_resolution_px(*halves, threshold) for threshold in (1 / 2, 1 / 7)]
    half, seventh = (f"{px * pixel_nm:.0f} nm" if px else "no period" for px in periods)
    print(f"{name}: the ring correlation falls to 1/2 at {half}, and to 1/7 at {seventh}.")
