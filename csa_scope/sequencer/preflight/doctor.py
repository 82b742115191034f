"""Checking a rig file and each of its devices, with the beam off."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from csa_scope.calibration.records import KINDS
from csa_scope.errors import BeamMayBeOn, Cancelled, CsaError
from csa_scope.hardware.accessories import Accessories
from csa_scope.hardware.laser import require_ready
from csa_scope.hardware.registry import BEAM_PATH, device_sections, read_rig_file
from csa_scope.hardware.rig import OpenDevices, Rig
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.scan.raster import Scan
from csa_scope.sequencer.planning import rasters, validity
from csa_scope.sequencer.scanning import measure
from csa_scope.storage.run.calibrations import CalibrationStore


@dataclass(frozen=True)
class Finding:
    """The outcome of one check of a rig."""

    subject: str
    level: Literal["ok", "warning", "problem"]
    text: str


def doctor(rig: str | Path | RigConfig, *, calibrations: str | Path | None = None) -> list[Finding]:
    """Check a rig file and each of its devices, with the beam off. It goes on past a problem.

    Args:
        rig: A rig file, the name of a bundled rig, or what `load_rig` returns.
        calibrations: The folder of the rig's calibrations; by default one in `home_folder()`.
    """
    try:
        config = rig if isinstance(rig, RigConfig) else read_rig_file(rig)
    except CsaError as error:
        return [Finding("rig file", "problem", str(error))]
    findings = [Finding("rig file", "ok", config.name)]
    try:
        with ExitStack() as cleanup:
            opened = OpenDevices(config, cleanup)
            findings += _devices(config, opened)
            # The beam path can be tried even if a meter or a stage has failed.
            if all(kind not in BEAM_PATH for kind, _ in opened.failures):
                opened.failures.clear()
                ready = cleanup.enter_context(closing(Rig(config, opened)))
                config = ready.config  # at the laser's wavelength
                findings.append(attempt("dark recording", lambda: _dark_recording(ready)))
                findings.append(attempt("default scan", lambda: _default_scan(ready)))
    except CsaError as error:
        findings.append(Finding("rig", "problem", str(error)))
    try:
        findings += _calibrations(config, CalibrationStore(config, calibrations))
    except CsaError as error:
        findings.append(Finding("calibrations", "problem", str(error)))
    return sorted(findings, key=lambda finding: BeamMayBeOn.WARNING not in finding.text)


def attempt(subject: str, check: Callable[[], str]) -> Finding:
    """Run one check, and turn its outcome or its error into a finding."""
    try:
        return Finding(subject, "ok", check())
    except (BeamMayBeOn, Cancelled):
        raise
    except CsaError as error:
        return Finding(subject, "problem", str(error))


def _devices(config: RigConfig, opened: OpenDevices) -> Iterator[Finding]:
    for kind, index, section in device_sections(config):
        subject = f"{kind} {config.detectors[index].name}" if kind == "detector" else kind
        subject += f" {[*config.devices][index]}" if kind == "device" else ""
        device = opened.devices.get((kind, index))
        if error := opened.failures.get((kind, index)):
            yield Finding(subject, "problem", str(error))
        elif device is None:
            yield Finding(subject, "warning", "Not checked, because it needs the DAQ.")
        elif warnings := getattr(device, "warnings", None):
            yield Finding(subject, "warning", " ".join(warnings))
        elif kind == "shutter" and not device.closes_within_s and not config.is_simulated:
            yield Finding(subject, "warning", "No watchdog: a crash can leave this shutter open.")
        else:
            yield attempt(subject, partial(_state, kind, subject, section.driver, device))


def _state(kind: str, subject: str, driver: str, device: Any) -> str:
    if kind == "device":
        state = Accessories({(name := subject.removeprefix("device ")): device}).state(name)
        return ", ".join([driver, *(f"{key} = {value}" for key, value in state.items())])[:300]
    if kind == "laser":
        require_ready(device, wavelength_nm := device.state().wavelength_nm)
        return f"{driver}, mode-locked at {wavelength_nm:g} nm"
    if kind == "meter":
        return f"{driver}, reads {device.read_mw():.3g} mW"
    if hasattr(device, "position_um"):
        return f"{driver}, at {np.round(device.position_um(), 2).tolist()} µm"
    if kind == "shutter" and device.closes_within_s:
        return f"{driver}, closed; a watchdog closes it {device.closes_within_s:g} s after a crash"
    return driver


def _dark_recording(rig: Rig) -> str:
    samples = measure.record_dark(rig)
    levels = (
        f"{detector.name} {row.mean():.3g} ± {row.std():.2g} {detector.sample_unit}"
        for detector, row in zip(rig.config.detectors, samples, strict=True)
    )
    rate_hz = rig.daq.nearest_rate_hz(rig.config.daq.sample_rate_hz)
    return f"{rate_hz / 1e3:.6g} kS/s; {', '.join(levels)}"


def _default_scan(rig: Rig) -> str:
    raster = rasters.make_raster(rig, Scan(), None)
    return (
        f"within the limits; {raster.pixel_um * 1e3:.3g} nm pixels, {raster.frame_s:.2g} s a frame"
    )


def _calibrations(config: RigConfig, store: CalibrationStore) -> Iterator[Finding]:
    found = validity.statuses(config, store)
    valid = validity.usable(found)
    for kind in KINDS:
        subject = f"{kind} calibration"
        if kind == "power" and config.power_table and not config.tuned_from_nm:
            yield Finding(subject, "ok", "the rig file's own table")
        elif record := valid.get(kind):
            yield Finding(subject, "ok", f"from {record.taken_at.astimezone():%Y-%m-%d %H:%M}")
        elif kind not in ("dark", "linearity") or found[kind].is_unreadable:
            chore = validity.needs_person(config, kind) or "`acquire` will take it"
            yield Finding(subject, "warning", f"{found[kind].problem}: {chore}")
