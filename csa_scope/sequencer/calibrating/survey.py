"""P_sat and the PSF from a short stack of the user's own sample, with no beads and no dye sheet."""

from contextlib import suppress

import numpy as np

from csa_scope.calibration.beads import BeadPsf, describe_psf
from csa_scope.calibration.saturation import SaturationFit, fit_frame_means
from csa_scope.errors import CalibrationError
from csa_scope.jobs.in_run import stack_in_memory
from csa_scope.optics.pinhole import Pinhole
from csa_scope.reconstruction.estimation.focus.fit import refitted
from csa_scope.reconstruction.estimation.focus.model import ALPHA
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.inputs.stack import law_of
from csa_scope.reconstruction.result import solve_stack
from csa_scope.scan.pixels import Frame
from csa_scope.sequencer.calibrating.routines import Routines
from csa_scope.sequencer.events import Event, Progress
from csa_scope.sequencer.planning.plan import PAPER_ALPHAS, Plan
from csa_scope.sequencer.planning.rasters import probe_scan
from csa_scope.sequencer.planning.schedule import make_schedule
from csa_scope.sequencer.scanning.measure import scan_light
from csa_scope.sequencer.scanning.stacks import StackScanner
from csa_scope.storage.positions import Position
from csa_scope.storage.run.info import FrameEntry

_SIDE_PX, _PIXELS_PER_FWHM = 192, 5
"""A little wider than the default scan, so that it bleaches no edge into that."""
_CLIMB, _ENOUGH_ALPHA, _TOP_ALPHA = 2.0, 0.8, 2.5
"""The factor on α between steps, the α that shows P_sat well enough, and the stack's top level."""
_THICK_ERROR = 0.05
"""Of P_sat in a thick sample. It comes from how the dye lies in depth, and no residual shows it."""


class SampleSurvey(Routines):
    """Climbs in power until the dye saturates, scans one stack, and lets it calibrate itself."""

    def run(self) -> tuple[SaturationFit, BeadPsf]:
        law, taken = law_of(self._config.optics), list[tuple[Frame, FrameEntry]]()
        with self._focused_on(None):
            shares = law.powers_mw(np.divide(PAPER_ALPHAS, PAPER_ALPHAS[-1]), 1)
            scan = {"size_px": _SIDE_PX, "pixel_nm": self._ideal.fwhm_nm / _PIXELS_PER_FWHM}
            scan["dwell_us"] = max(20, probe_scan(self._config).dwell_us)
            values = {"powers_mw": (shares * self._top_mw()).tolist(), "scan": scan}
            plan = Plan.parse(values | {"reconstruct": False}, "The survey")
            schedule = make_schedule(self._rig, plan, self._known, Position())
            scanner = StackScanner(self._rig, schedule, self._follow)
            scanner.scan(0, lambda *pair: taken.append(pair))
        stack = stack_in_memory(scanner.run_info(), taken)
        result = solve_stack(stack, progress=self._unless_stopped).with_evidence()
        assert result.evidence is not None
        if not result.evidence.passed:
            raise CalibrationError(f"The survey stack cannot be trusted. {result.evidence.verdict}")
        found = result.corrected.saturation
        whole = result.joint.unsectioned
        if thick := whole if whole and whole.is_thick else None:
            # The layers can hide a wrong α, which a reconstruction would then keep.
            found = refitted(Model(thick, None), free=[ALPHA]).measurement.saturation
        assert found and found.p_sat_mw and found.powers_mw is not None  # noqa: PT018
        assert stack.pixel_nm is not None
        fit = fit_frame_means(
            result.corrected.frames, found.powers_mw, law, found.psf, found.pinhole
        )
        factor = found.p_sat_mw / fit.p_sat_mw  # the levels' shapes say more than their means
        interval = tuple(factor * mw for mw in fit.p_sat_95_mw)
        fit = fit.replace(p_sat_mw=found.p_sat_mw, p_sat_95_mw=interval, warnings=())
        self._show(result.image)
        psf = describe_psf(found.psf, stack.pixel_nm, law.photons)
        return of_thick_sample(fit) if thick else fit, psf

    def _top_mw(self) -> float:
        """Scan small frames at rising power, until their brightness shows the saturation."""
        config, law = self._config, law_of(self._config.optics)
        most_mw = min(self._ramp_top()[0], 0.97 * self._table.powers_mw[-1])
        scan = probe_scan(config)
        scan = scan.replace(pixel_nm=self._ideal.fwhm_nm * _SIDE_PX / _PIXELS_PER_FWHM / 64)
        scan = scan.replace(dwell_us=1.5 * scan.dwell_us)
        psf = self._ideal.sample(self._ideal.fwhm_nm / _PIXELS_PER_FWHM, _SIDE_PX)
        pinhole = Pinhole.of(config.optics, self._ideal.fwhm_nm / _PIXELS_PER_FWHM)
        powers_mw, frames = [min(config.low_power_mw, most_mw)], []
        while True:
            _, light, clipped = scan_light(self._rig, self._known, scan, powers_mw[-1])
            if clipped[0].mean() > 1e-3:
                raise CalibrationError(
                    "The detector clipped during the survey. Lower the PMT gain."
                )
            frames.append(light[0])
            with suppress(CalibrationError):  # no bend shows yet
                p_sat_mw = fit_frame_means(
                    np.array(frames), np.array(powers_mw), law, psf, pinhole
                ).p_sat_mw
                if law.alphas(powers_mw[-1], p_sat_mw) >= _ENOUGH_ALPHA or powers_mw[-1] == most_mw:
                    return min(float(law.powers_mw(_TOP_ALPHA, p_sat_mw)), most_mw)
            if powers_mw[-1] == most_mw:
                top_mw = min(config.ramp_top_mw, self._table.powers_mw[-1])
                raise CalibrationError(
                    f"The sample shows no saturation up to {top_mw:.3g} mW "
                    "(calibration.ramp_top_mw). Check that it is in view and in focus."
                )
            powers_mw.append(min(powers_mw[-1] * _CLIMB ** (1 / law.photons), most_mw))

    def _follow(self, event: Event) -> None:
        if isinstance(event, Progress) and event.task == "Scanning":
            self._progress(0.2 + 0.6 * event.done / event.total)

    def _unless_stopped(self, *_: object) -> None:
        self._rig.daq.wait(0, self._rig.stop)


def of_thick_sample(fit: SaturationFit, unseen: float = _THICK_ERROR) -> SaturationFit:
    """Widen a fit's standard error and interval by a relative error that no residual shows."""
    mw, error = fit.p_sat_mw, float(np.hypot(fit.p_sat_error_mw / fit.p_sat_mw, unseen))
    interval = (mw * np.exp(-2 * error), mw * np.exp(2 * error))
    return fit.replace(p_sat_error_mw=mw * error, p_sat_95_mw=interval)
