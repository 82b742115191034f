"""A scan as a rig would play it, checked against the limit on a parked beam."""

import math

import numpy as np

from csa_scope.errors import LimitError
from csa_scope.hardware.rig import Rig
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.reconstruction.inputs.stack import ideal_psf
from csa_scope.scan.raster import Raster, Scan

_PIXELS_PER_FWHM = 8
CENTRING_FRAMES = 8
"""Probe frames that are averaged to measure the drift. One alone is good to only 12 nm."""
_PARKED_SHARE = 1 / 3
"""A scan that puts more of its light than this on one focal spot counts as parked."""


def make_raster(
    rig: Rig, scan: Scan, lag_us: float | None, frames: int = 1, interleaved: int = 1
) -> Raster:
    """The scan on this rig, checked against every limit for that many frames in a row."""
    if not (scan.pixel_nm or scan.zoom):
        scan = scan.replace(pixel_nm=pixel_nm_of(rig.config, scan))
    raster = rig.galvos.raster(
        scan, lag_us or rig.config.galvos.lag_us, rig.response_us, interleaved
    )
    spot_s, is_parked = time_on_spot(rig, raster)
    require_brief(rig, spot_s * (frames if is_parked else interleaved))
    return raster


def pixel_nm_of(config: RigConfig, scan: Scan) -> float:
    if scan.zoom:
        return 1e3 * config.galvos.field_um / scan.zoom / scan.size_px[1]
    return scan.pixel_nm or float(f"{ideal_psf(config.optics).fwhm_nm / _PIXELS_PER_FWHM:.2g}")


def time_on_spot(rig: Rig, raster: Raster) -> tuple[float, bool]:
    """The seconds that one frame lights one focal spot, and whether that is a parked beam.

    A scan of a small field is a parked beam by another name.
    """
    width_px = max(1.0, ideal_psf(rig.config.optics).fwhm_nm / 1e3 / raster.pixel_um)
    pixels = float(np.minimum(raster.shape, width_px).prod())
    return raster.dwell_us / 1e6 * pixels, pixels > _PARKED_SHARE * math.prod(raster.shape)


def require_brief(rig: Rig, parked_s: float, when: str = "") -> None:
    """Refuse more light on one spot than `limits.parked_s` allows."""
    if parked_s > (limit := rig.config.limits.parked_s):
        raise LimitError(
            f"The lit beam would stay on one spot for {parked_s:.3g} s{when}, above the limit of "
            f"{limit:g} s (limits.parked_s). Use a shorter dwell, larger pixels or a larger field.",
            about="dwell",
        )


def probe_scan(config: RigConfig, offset_um: tuple[float, float] = (0, 0)) -> Scan:
    """The small, quick frame by which the focus and the drift are measured."""
    pixel_nm = ideal_psf(config.optics).fwhm_nm / 2.5
    mirrors_us = 3e3 * pixel_nm / config.motion_limits.speed_um_per_s
    dwell_us = max(10, 1e6 / config.daq.sample_rate_hz, mirrors_us)
    return Scan(size_px=(64, 64), pixel_nm=pixel_nm, dwell_us=dwell_us, offset_um=offset_um)
