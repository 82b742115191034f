"""Choosing levels, dwell and pixel size for a budget of light or time."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from csa_scope.arrays import Array
from csa_scope.errors import CalibrationError, InputError
from csa_scope.hardware.registry import load_rig
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.optics.psf import Psf
from csa_scope.optics.saturation import SaturationLaw
from csa_scope.reconstruction.inputs.stack import ideal_psf, law_of
from csa_scope.scan.raster import Scan
from csa_scope.sequencer.planning import validity
from csa_scope.sequencer.planning.plan import PAPER_ALPHAS, Plan
from csa_scope.sequencer.preflight.dry_run import DryRun, dry_run
from csa_scope.settings import Count, Frozen, Positive, PowerMw
from csa_scope.storage.run.calibrations import CalibrationStore

_ASSUMED_MHZ = 50.0
_SAMPLES_PER_FWHM = 12
_TICK_US = 0.05
"""A DAQ divides its sample clock from 20 MHz, or from a multiple of that."""


class Budget(Frozen):
    """What one stack may cost, and what is known of the sample."""

    dose_mj: Positive | None = None
    time_s: Positive | None = None
    """With neither, the dose is that of the default plan."""
    brightness_mhz: Positive | None = None
    """Detected photons per microsecond on the sample's bright parts at α = 3."""
    field_um: Positive | None = None
    pixel_nm: Positive | None = None
    levels: Annotated[Count, Field(ge=2, le=6)] = 4
    max_alpha: Positive | None = None
    p_sat_mw: PowerMw | None = None


@dataclass(frozen=True)
class Advice:
    """A proposed plan, with its predicted resolution and its cost."""

    plan: Plan
    resolution_nm: float
    """The ring-correlation resolution predicted for thin fibres."""
    ramp_resolution_nm: float
    """The same for the paper's ramp on the same budget."""
    cost: DryRun
    warnings: tuple[str, ...]


class _Predictor:
    """The best linear filter's performance on thin fibres that lie two PSF widths apart."""

    def __init__(self, psf: Psf, law: SaturationLaw, brightness_mhz: float) -> None:
        self._law, self._step_nm = law, psf.fwhm_nm / _SAMPLES_PER_FWHM
        self._psf = psf.sample(self._step_nm, 200)
        self._per_nm = np.fft.rfftfreq(1024)[1:] / self._step_nm
        # Straight lines at random give 1/k; a width of a third of the PSF's rounds that off.
        self._object = 2 * psf.fwhm_nm / (np.pi * self._per_nm)
        self._object *= np.exp(-((2 * np.pi * self._per_nm * psf.fwhm_nm / 7) ** 2))
        self._mean_mhz = brightness_mhz / 5 / self.otf(3.0)[0]  # the mean is a fifth of the peaks

    def otf(self, alpha: float) -> Array:
        return np.abs(np.fft.rfft(self._law.excitation(alpha * self._psf).sum(axis=0), 1024))

    def information(self, alpha: float) -> Array:
        """Signal-to-noise power at each frequency, for one microsecond on each nm²."""
        otf = self.otf(alpha)
        return np.asarray(self._object * self._mean_mhz * otf[1:] ** 2 / otf[0])

    def error(self, snr: Array) -> float:
        return float((self._per_nm * self._object / (1 + snr)).sum())

    def sharpness(self, snr: Array) -> float:
        """How precisely a lone structure is placed, which is what positivity turns into detail."""
        return float((self._per_nm**3 * snr / self._object).sum())

    def resolution_nm(self, snr: Array) -> float:
        """Two halves correlate by 1/7 where the whole has a signal-to-noise power of 1/3."""
        return float(1 / self._per_nm[snr >= 1 / 3].max(initial=self._per_nm[0]))


def advise(
    rig: str | Path | RigConfig,
    budget: Budget | None = None,
    *,
    calibrations: str | Path | None = None,
) -> Advice:
    """Propose levels, dwell and pixel size from the rig's stored PSF and P_sat.

    No real device is opened.

    Args:
        rig: A rig file, the name of a bundled rig, or what `load_rig` returns.
        budget: What one stack may cost; by default the dose of the default plan.
        calibrations: The folder of the rig's calibrations; by default one in `home_folder()`.
    """
    config, budget = load_rig(rig), budget or Budget()
    stored = validity.still_valid(config, CalibrationStore(config, calibrations))
    fit = stored.saturation.value if stored.saturation and not budget.p_sat_mw else None
    p_sat_mw = fit.p_sat_mw if fit else budget.p_sat_mw
    if p_sat_mw is None:
        raise CalibrationError("Run `csa-scope calibrate saturation` first, or give ‹p_sat_mw›.")
    law, psf = fit.law if fit else law_of(config.optics), ideal_psf(config.optics)
    default_nm = psf.fwhm_nm / 8
    psf = stored.psf.value.psf if stored.psf else psf
    predictor = _Predictor(psf, law, budget.brightness_mhz or _ASSUMED_MHZ)
    field_nm = 1e3 * budget.field_um if budget.field_um else 256 * default_nm
    dose_mj = budget.dose_mj or math.inf
    if not (budget.dose_mj or budget.time_s):
        dose_mj = law.powers_mw(PAPER_ALPHAS, p_sat_mw).sum() * 20e-6 * (field_nm / default_nm) ** 2
    top_mw = min(
        config.limits.power_mw, stored.power.value.powers_mw[-1] if stored.power else math.inf
    )
    top = min(float(law.alphas(0.93 * top_mw, p_sat_mw)), budget.max_alpha or math.inf)
    even = np.interp(np.linspace(0, 3, budget.levels), range(4), PAPER_ALPHAS)
    ramp = tuple((even * min(1, top / even[-1])).round(4).tolist())
    choices = [float(f"{alpha:.3g}") for alpha in top * np.geomspace(1 / 64, 0.995, 10)]
    information = {alpha: predictor.information(alpha) for alpha in (*choices, *ramp)}

    def level_s(alphas: tuple[float, ...]) -> float:
        """How long each level may light the field."""
        lit_s = dose_mj / law.powers_mw(alphas, p_sat_mw).sum()
        parked_s = 0.8 * config.limits.parked_s * (field_nm / psf.fwhm_nm) ** 2
        return float(min(lit_s, min(budget.time_s or math.inf, parked_s) / len(alphas)))

    def snr(alphas: tuple[float, ...], seconds: float) -> Array:
        return np.asarray(sum(information[a] for a in alphas) * 1e6 * seconds / field_nm**2)

    def worst_ratio(plan: tuple[float, ...]) -> float:
        """Error over the ramp's, for a dense sample or a sparse one, whichever is worse."""
        ours, theirs = (snr(levels, level_s(levels)) for levels in (plan, ramp))
        dense = predictor.error(ours) / predictor.error(theirs)
        return max(dense, predictor.sharpness(theirs) / predictor.sharpness(ours))

    # One level is kept well below the top, so that the stack can check its own saturation.
    plans = itertools.combinations_with_replacement(choices, budget.levels)
    alphas = min((plan for plan in plans if plan[0] <= plan[-1] / 4), key=worst_ratio)
    if worst_ratio(alphas) > 0.97:  # so small a gain is within what the prediction can tell
        alphas = ramp
    period_nm = predictor.resolution_nm(snr(alphas, level_s(alphas)))
    pixel_nm = budget.pixel_nm or float(f"{min(period_nm / 6, psf.fwhm_nm / 5):.2g}")
    size, sample_us = round(field_nm / pixel_nm), 1e6 / config.daq.sample_rate_hz
    dwell_us = 1e6 * level_s(alphas) / max(size, 1) ** 2
    for _ in range(8):  # turns and run-ups cost time and light too, as a rehearsal shows
        if not (samples := math.floor(dwell_us / sample_us)):
            raise InputError(
                "That budget is too small for this field. Raise it, or give ‹field_um›."
            )
        period_us = max(dwell_us / samples // _TICK_US * _TICK_US, sample_us)
        dwell_us = round(samples * period_us, 9)
        scan = Scan(size_px=(size, size), pixel_nm=pixel_nm, dwell_us=dwell_us)
        plan = Plan(alphas=alphas, scan=scan, p_sat_mw=budget.p_sat_mw)
        cost = dry_run(plan, config, calibrations=calibrations)
        over = max(cost.dose_mj / dose_mj, cost.duration_s / (budget.time_s or math.inf))
        if over <= 1:
            break
        dwell_us /= over ** (1 if cost.dose_mj > dose_mj else 1.6)
    else:
        raise InputError("The scan's fixed costs exceed that budget. Raise it, or give ‹field_um›.")
    used = dwell_us * size**2 / 1e6 / level_s(alphas)
    assumed = f"A brightness of {_ASSUMED_MHZ:g} photons per µs was assumed; give ‹brightness_mhz›."
    return Advice(
        plan,
        predictor.resolution_nm(snr(alphas, used * level_s(alphas))),
        predictor.resolution_nm(snr(ramp, used * level_s(ramp))),
        cost,
        cost.warnings if budget.brightness_mhz else (assumed, *cost.warnings),
    )
