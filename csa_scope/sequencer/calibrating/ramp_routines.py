"""The calibrations that park the beam and ramp the AOM: saturation, and detector linearity."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.geometry import Focus, Geometry
from csa_scope.calibration.linearity import Linearity, measure_linearity
from csa_scope.calibration.saturation import SaturationCurve, SaturationFit, fit_curve
from csa_scope.calibration.spikes import mend_steps, spoilt_steps
from csa_scope.errors import CalibrationError
from csa_scope.optics.pinhole import Pinhole
from csa_scope.optics.psf import Psf
from csa_scope.reconstruction.inputs.stack import law_of
from csa_scope.reconstruction.methods.deconvolve import deconvolve
from csa_scope.scan.motion import Piece
from csa_scope.scan.ramps import Ramps
from csa_scope.sequencer.calibrating import parking
from csa_scope.sequencer.calibrating.routines import Routines
from csa_scope.sequencer.calibrating.survey import of_thick_sample
from csa_scope.sequencer.planning import rasters

RAMP_CYCLES = 10
_STEPS = 32
_STEP_US = {1: 48.0, 2: 16.0}
"""By photon order. A one-photon curve bends gently, so it needs more light."""
_NOISE_SAMPLES = 64
"""Per step, for the linearity."""
_CLEARLY_BETTER = 0.6
"""Of a curve's misfit. One more unknown takes it this low by chance in under 1 of 1,000 curves."""
_DEPTH_ERROR = 0.1
"""Of P_sat. Spots off the focal plane raise it, haze lowers it, and their curves look alike."""


class RampRoutines(Routines):
    def saturation(self, geometry: Geometry | None) -> SaturationFit:
        """Measure P_sat. With no `geometry`, on the dye sheet or else on the sample in view."""
        config, law = self._config, law_of(self._config.optics)
        top_mw, scale = self._ramp_top()
        asked_mw, steps_v = self._rig.aom.ramp(top_mw, _STEPS, self._table)
        place_um = None if geometry else config.calibration.dye_sheet_at_um
        geometry = geometry or ("sheet" if place_um else "structure")
        if not (config.can_focus or geometry == "volume"):
            self.notices.append(
                "This rig cannot check its focus. Out of focus, P_sat comes out far too high."
            )
        with self._focused_on("dye_sheet" if place_um else None, geometry):
            survey = None if geometry in ("sheet", "volume") else _Survey(self, geometry, top_mw)
            spots_um = survey.spots_um if survey else self._grid_um(0)
            ramps, light = self._ramp(steps_v, spots_um, _STEP_US[law.photons])
        if linearity := self._known.linearity:
            light = linearity.value.undo(light)
        up, down = mend_steps(*np.swapaxes([ramps.step_means(cycle) for cycle in light], 0, 1))
        self._check_bleaching(float(down.sum() / up.sum()))
        cycles = up + down
        cycles *= cycles.mean() / 2 / cycles.mean(axis=1, keepdims=True)  # spots differ in dye
        curve = SaturationCurve.from_cycles(scale * asked_mw, cycles)
        focus = (
            survey.focus()
            if survey and geometry == "structure"
            else Focus.of(geometry, self.shape, Pinhole.of(config.optics))
        )
        fit = fit_curve(curve, law, focus, geometry, background=False)
        if survey and geometry == "structure":  # the survey was itself a little saturated
            focus = survey.focus(fit)
        if config.calibration.law == "measured":
            law = law.parse({"model": "measured", "measured_photons": law.photons}, "law")
        # far rings light dye that no PSF or survey accounts for
        if law.photons == 1 and not config.optics.emission_nm:
            focus = replace(focus, unbounded=True)
        fit = fit_curve(curve, law, focus, geometry, background=False)
        if geometry == "structure" and not focus.unbounded and law.model != "measured":
            fit = _with_depth(fit, focus, Focus.of("volume", self.shape))
        self.warnings += fit.warnings
        beads = self._known.psf
        if beads and (alpha := law.alphas(beads.value.power_mw or 0, fit.p_sat_mw)) > 0.1:
            self.warnings.append(
                f"The beads were imaged at α = {alpha:.2g} for this dye, which may have widened "
                "the PSF. Lower calibration.low_power_mw and measure it again."
            )
        return fit

    def linearity(self) -> Linearity:
        """Noise against signal along slow ramps, on the dye sheet or else on the sample in view."""
        place_um = self._config.calibration.dye_sheet_at_um
        step_us = 1e6 * _NOISE_SAMPLES / self._config.daq.sample_rate_hz
        top_mw = self._ramp_top()[0]
        steps_v = self._rig.aom.ramp(top_mw, _STEPS, self._table)[1]
        with self._focused_on("dye_sheet", "sheet" if place_um else "structure"):
            spots_um = self._grid_um(3) if place_um else _Survey(self, "structure", top_mw).spots_um
            ramps, light = self._ramp(steps_v, spots_um, step_us)
        steps = light.reshape(-1, ramps.skipped + ramps.averaged)[:, ramps.skipped :]
        squares = (steps[:, 2:] - steps[:, :-2]) ** 2  # differences, so bleaching adds nothing
        kept = ~spoilt_steps(squares.mean(axis=1).reshape(len(light), -1)).ravel()
        levels = np.repeat(steps[kept].mean(axis=1), squares.shape[1])
        found = measure_linearity([(levels, squares[kept].ravel())])
        if found is None or found.error > 0.05:
            raise CalibrationError(
                "The detector's linearity cannot be told: its shot noise does not stand out. Use "
                "a brighter spot."
            )
        if found.compresses:
            self.warnings.append(
                f"The detector compresses: it reads {found.compression:.0%} low at {found.top:.2g} "
                f"{self._config.detectors[0].sample_unit}. That looks like saturation, so curves "
                "and frames are corrected for it, but a lower gain is better."
            )
        return found

    @property
    def shape(self) -> Psf:
        return self._known.excitation_psf(Pinhole.of(self._config.optics)) or self._ideal

    def _grid_um(self, row: int) -> list[tuple[float, float]]:
        """Fresh dye for every cycle."""
        pitch_um = 6 * self._ideal.fwhm_nm / 1e3
        return [
            ((n % 4 - 1.5) * pitch_um, (n // 4 - 2 + row) * pitch_um) for n in range(RAMP_CYCLES)
        ]

    def _check_bleaching(self, down_over_up: float) -> None:
        if abs(change := down_over_up - 1) > 0.03:
            way = "darker" if change < 0 else "brighter"
            text = (
                f"The ramps coming down were {abs(change):.0%} {way} "
                "than going up: the dye bleaches or blinks. Lower calibration.ramp_top_mw."
            )
            if abs(change) > 0.2:
                raise CalibrationError(text)
            self.warnings.append(text + " P_sat may be too high.")

    def _ramp(
        self, steps_v: Array, spots_um: list[tuple[float, float]], step_us: float
    ) -> tuple[Ramps, Array]:
        """The ramps, and the light at each of their samples, cycles × samples."""
        rig, config = self._rig, self._config
        rate_hz = rig.daq.nearest_rate_hz(config.daq.sample_rate_hz)
        ramps = Ramps(
            steps_v,
            spots_um,
            rate_hz,
            skipped=math.ceil(rig.response_us * rate_hz / 1e6),
            averaged=math.ceil(step_us * rate_hz / 1e6),
            run_up=math.ceil(8 * config.galvos.lag_us * rate_hz / 1e6),
            limits=rig.galvos.limits,
        )
        rasters.require_brief(rig, ramps.cycle_s * max(map(spots_um.count, spots_um)))
        rig.doses.foresee(self._table.powers_at(steps_v).mean() * ramps.cycle_s * len(spots_um))
        recorded: list[Array] = []

        def take(piece: Piece, samples: Array) -> None:
            if piece.frame is not None:
                recorded.append(samples[0])

        program = ramps.program(rig.monitor.off_v, config.galvos.park_um)
        rig.guard.play(program, rate_hz, take, top_v=float(steps_v.max()))
        if rig.detectors[0].clipped(np.array(recorded)).mean() > 1e-3:
            raise CalibrationError(
                "The detector clipped during the ramp, which would pass for saturation. Lower "
                "the PMT gain or calibration.ramp_top_mw."
            )
        return ramps, self._light(np.array(recorded))


def _with_depth(flat: SaturationFit, plane: Focus, volume: Focus) -> SaturationFit:
    """Fit again with dye above and below the structure, if the curve clearly asks for that."""
    curve, fits = flat.curve, [flat]
    own, around = (part.amounts / (part.amounts @ part.rates) for part in (plane, volume))
    for share in np.arange(0.05, 1, 0.05):  # of the unsaturated light
        focus = Focus(np.r_[plane.rates, volume.rates], np.r_[(1 - share) * own, share * around])
        with suppress(CalibrationError):  # this much depth does not fit at all
            fits.append(fit_curve(curve, flat.law, focus, "structure", background=False))
    misfits = [
        np.sum((np.subtract(f.fitted, curve.signal) / curve.smooth_errors()) ** 2) for f in fits
    ]
    if min(misfits) > _CLEARLY_BETTER * misfits[0]:
        return flat
    return of_thick_sample(fits[np.argmin(misfits)], _DEPTH_ERROR)


class _Survey:
    """A deconvolved image of the middle of the field, and the spots chosen in it."""

    def __init__(self, routines: RampRoutines, geometry: Geometry, top_mw: float) -> None:
        self._power_mw = top_mw * (_STEPS // 4 + 1) / _STEPS
        raster, self._image, _ = routines._survey(
            160, None, 0, 0.9, power_mw=self._power_mw, per_fwhm=8
        )
        psf, pixel_nm = routines.shape, raster.pixel_um * 1e3
        self._psf = psf.sample(pixel_nm, 64)
        pinhole = Pinhole.of(routines._config.optics)
        self._passed = pinhole.on(pixel_nm).over(self._psf, psf.photons) if pinhole else 1.0
        self._structure = self._deconvolved(self._psf)
        self._spots_px = parking.choose_spots(self._structure, psf, pixel_nm, geometry, RAMP_CYCLES)
        self._spots_px = np.resize(self._spots_px, (RAMP_CYCLES, 2))
        places_um = (self._spots_px - (len(self._image) - 1) / 2) * raster.pixel_um
        self.spots_um = [(float(x), float(y)) for y, x in places_um]

    def focus(self, fit: SaturationFit | None = None) -> Focus:
        if fit:
            alphas = fit.law.alphas([self._power_mw], fit.p_sat_mw)
            self._structure = self._deconvolved(fit.law.epsfs(self._psf, alphas)[0])
        return parking.focus_on(self._structure, self._psf, self._spots_px, self._passed)

    def _deconvolved(self, psf: Array) -> Array:
        return deconvolve(self._image[None], psf[None] * self._passed, dark_level=0).image
