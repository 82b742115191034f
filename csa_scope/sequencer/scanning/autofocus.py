"""Finding the focus at low power, with the focus drive."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.focusing import Figure, find_peak, squared_figure, without_spikes
from csa_scope.calibration.records import Calibrations
from csa_scope.errors import CalibrationError, DeviceError
from csa_scope.hardware.rig import Rig
from csa_scope.scan.raster import Scan
from csa_scope.sequencer.planning.rasters import probe_scan
from csa_scope.sequencer.scanning.measure import scan_light
from csa_scope.sequencer.scanning.stage import go_to, starting_place
from csa_scope.storage.positions import Position


@dataclass(frozen=True)
class FoundFocus:
    """Where the autofocus ended, and what it saw on the way."""

    z_um: float
    moved_um: float
    planes_um: tuple[float, ...]
    figures: tuple[float, ...]
    """The focus figure in each of those planes."""


def autofocus(
    rig: Rig,
    known: Calibrations,
    offset_um: tuple[float, float] = (0, 0),
    range_um: float | None = None,
    within_um: tuple[float, float] = (-math.inf, math.inf),
    on_sheet: bool = False,
    any_depth: bool = False,
) -> FoundFocus:
    """Move to the sharpest plane. However else it ends, go back to where it began.

    It looks `range_um` to either side, as far as `within_um` and the rig's limits allow.
    A thick sample may have no sharpest plane. With `any_depth`, a plane inside it will then do.
    """
    config, fwhm_um = rig.config, rig.config.optics.axial_fwhm_um
    start_um, limits_um = starting_place(rig, False, True).z_um, config.limits.focus_um
    assert start_um is not None
    assert limits_um is not None
    reach_um = (range_um or config.calibration.focus_range_um) + fwhm_um / 2
    low_um = min(max(start_um - reach_um, limits_um[0], within_um[0]), start_um)
    high_um = max(min(start_um + reach_um, limits_um[1], within_um[1]), start_um)
    scan, seen = probe_scan(config, offset_um), list[tuple[float, float]]()
    contrasts = dict[float, Figure]()

    def measure(z_um: float) -> Figure:
        go_to(rig, Position(z_um=z_um))
        if on_sheet and config.optics.photons == 1:
            figure = _saturation(rig, known, scan)
        else:
            light = _light(rig, known, scan, config.low_power_mw)
            figure = squared_figure(light, config.optics.photons)
            contrasts[z_um] = squared_figure(light, 1)
        seen.append((z_um, math.sqrt(max(figure[0], 0))))
        return figure

    try:
        z_um = find_peak(measure, start_um, (low_um, high_um), fwhm_um)
        if z_um is None and any_depth:
            z_um = _inside(contrasts, start_um, fwhm_um)
        if z_um is None:
            raise CalibrationError(
                f"No focus was found from {low_um:.1f} to {high_um:.1f} µm, so the focus is back "
                f"at {start_um:.1f} µm. Bring the sample nearer by hand, or raise the PMT gain."
            )
        # The last planes were approached from below, so this takes up the same backlash.
        go_to(rig, Position(z_um=max(z_um - fwhm_um / 2, low_um)))
        go_to(rig, Position(z_um=z_um))
    except BaseException as error:
        if not rig.guard.doubt:  # after a device's failure, that failure is the news
            with suppress(*[DeviceError] * isinstance(error, DeviceError)):
                go_to(rig, Position(z_um=start_um))
        raise
    planes_um, figures = zip(*sorted(seen), strict=True)
    return FoundFocus(z_um, z_um - start_um, planes_um, figures)


def _inside(contrasts: dict[float, Figure], start_um: float, fwhm_um: float) -> float | None:
    """Choose a sharp plane, if such planes span more than the focus is long. The start is best."""
    best = max(contrast for contrast, _ in contrasts.values())
    sharp = [z for z, (contrast, noise) in contrasts.items() if contrast > max(best / 2, 6 * noise)]
    if not sharp or np.ptp(sharp) < fwhm_um:
        return None
    return start_um if start_um in sharp else sorted(sharp)[len(sharp) // 2]


def _saturation(rig: Rig, known: Calibrations, scan: Scan) -> Figure:
    """A sheet gives the same one-photon signal in every plane, but saturates most in focus."""
    assert known.power is not None
    low_mw = rig.config.low_power_mw
    high_mw = min(rig.config.ramp_top_mw / 2, known.power.value.powers_mw[-1])
    low, high = (_light(rig, known, scan, mw) / mw for mw in (low_mw, high_mw))
    if high.mean() <= 0:
        return 0.0, 1.0
    return float(low.mean() / high.mean() - 1), float(low.std() / np.sqrt(low.size) / high.mean())


def _light(rig: Rig, known: Calibrations, scan: Scan, power_mw: float) -> Array:
    return without_spikes(scan_light(rig, known, scan, power_mw)[1][0])
