"""A rig with its devices open."""

import logging
import math
from contextlib import ExitStack, nullcontext
from functools import partial
from threading import Event
from typing import Any

from csa_scope.calibration.records import Calibrations
from csa_scope.errors import BeamMayBeOn, CsaError, DeviceError, InputError, RigInUse
from csa_scope.hardware import laser
from csa_scope.hardware.accessories import Accessories, blamed_on
from csa_scope.hardware.exposure import Exposure, FieldDoses
from csa_scope.hardware.guard import BeamGuard
from csa_scope.hardware.lock import claim
from csa_scope.hardware.metering import COVERS_NEXT_S
from csa_scope.hardware.monitor import Monitor
from csa_scope.hardware.protocols import (
    Aom,
    Daq,
    Detector,
    DeviceContext,
    Focus,
    Galvos,
    Laser,
    NoDaq,
    PowerMeter,
    Stage,
)
from csa_scope.hardware.registry import (
    BEAM_PATH,
    device_sections,
    find_driver,
    require_kind_of_signal,
)
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.optics.psf import Psf

_log = logging.getLogger(__name__)


class OpenDevices:
    """Every device of a rig that would open, and why the others would not."""

    def __init__(self, config: RigConfig, cleanup: ExitStack) -> None:
        self.shared: dict[str, Any] = {}
        self.devices: dict[tuple[str, int], Any] = {}
        self.failures: dict[tuple[str, int], CsaError] = {}
        if not config.is_simulated:  # each simulated rig has a bench of its own
            cleanup.enter_context(claim(f"rig '{config.name}'"))
        for kind, index, section in device_sections(config):
            try:
                if (
                    section.driver == "simulated"
                    and "daq" in self.shared
                    and not config.is_simulated
                ):
                    raise InputError(f"A real DAQ cannot be used with a simulated {kind}.")
                with (
                    blamed_on([*config.devices][index], "open")
                    if kind == "device"
                    else nullcontext()
                ):
                    driver, options = find_driver(kind, section)
                    require_kind_of_signal(driver, section)
                    device = driver(options, DeviceContext(config, index, self.shared))
            except NoDaq:
                continue
            except (DeviceError, InputError) as error:
                self.failures[kind, index] = error
                if isinstance(error, RigInUse):
                    return
                continue
            cleanup.push(partial(_release, device))
            self.devices[kind, index] = device
            if kind == "daq":
                self.shared["daq"] = device

    def raise_failures(self) -> None:
        if errors := list({str(error): error for error in self.failures.values()}.values()):
            if len(errors) == 1:
                raise errors[0]
            kind = BeamMayBeOn if any(isinstance(e, BeamMayBeOn) for e in errors) else DeviceError
            raise kind("The rig has several problems:\n  " + "\n  ".join(e.args[0] for e in errors))


class Rig:
    """Opens every device, dark. The shutter is reachable only through `guard`."""

    def __init__(self, config: RigConfig, opened: OpenDevices | None = None) -> None:
        self.stop = Event()
        """Set it, from any thread, to end whatever the rig is doing."""
        self.monitor = Monitor(config)
        self.exposure = parked_light(config)
        self.doses = FieldDoses(config.limits.field_dose_mj, lambda: self.monitor.stage_um)
        with ExitStack() as cleanup:
            opened = opened or OpenDevices(config, cleanup)
            opened.raise_failures()
            self.shared, devices = opened.shared, opened.devices
            self.devices = {
                kind: d for (kind, _), d in devices.items() if kind not in (*BEAM_PATH, "device")
            }
            """Every device beside the beam path, by its kind. The named ones are `accessories`."""
            named = {name: devices.get(("device", n)) for n, name in enumerate(config.devices)}
            self.accessories = Accessories({name: d for name, d in named.items() if d is not None})
            self.laser: Laser | None = self.devices.get("laser")
            self._follow_wavelength = [
                follow for d in devices.values() if (follow := getattr(d, "set_wavelength", None))
            ]
            self.daq: Daq = devices["daq", 0]
            self.aom: Aom = devices["aom", 0]
            self.galvos: Galvos = devices["galvos", 0]
            self.meter: PowerMeter | None = self.devices.get("meter")
            self.stage: Stage | None = self.devices.get("stage")
            self.focus: Focus | None = self.devices.get("focus")
            self.detectors: list[Detector] = [
                devices["detector", index] for index in range(len(config.detectors))
            ]
            shutter = devices["shutter", 0]
            self.guard = BeamGuard(
                self.daq,
                self.aom,
                self.galvos,
                self.detectors,
                shutter,
                self.stop,
                self.monitor,
                self.meter,
                self.doses,
                self.laser,
            )
            self.guard.ensure_dark()
            cleanup.callback(self.guard.ensure_dark)
            self.set_gain(config, opening=True)
            self._ask_laser()
            self._cleanup = cleanup.pop_all()

    @property
    def config(self) -> RigConfig:
        """The rig file, with the gains and the wavelength as they are now."""
        return self.monitor.config

    def begin_operation(self) -> None:
        """Start dark, and allow for what somebody may have changed by hand."""
        self.guard.ensure_dark()  # a device that was lost may be back, unparked
        self.guard.power.forget(COVERS_NEXT_S)
        self._ask_laser()
        if self.stage and self.doses.limit_mj:
            self.monitor.stage_um = self.stage.position_um()

    def set_gain(self, config: RigConfig, opening: bool = False) -> None:
        """Take the PMT gains from a copy of the rig file, which then stands for this rig."""
        if config.gain and (opening or config.gain != self.config.gain):
            _log.info("Setting the PMT gain to %s V", config.gain.volts)
            for name, volts in config.gain.volts.items():
                self.devices["gain"].set_v(name, volts)
                # Noted one by one, so that a failure leaves no wrong value on record.
                self.monitor.config = self.config.with_gain({name: volts})
            self.daq.wait(0 if opening else config.gain.settle_s, self.stop)

    def set_wavelength(self, wavelength_nm: float) -> None:
        """Tune the laser and wait for it. Without a driver, take note that it has been tuned."""
        self.config.with_wavelength(wavelength_nm)
        if self.laser and self.config.laser:
            _log.info("Tuning the laser to %g nm", wavelength_nm)
            wait = partial(self.daq.wait, stop=self.stop)
            laser.tune(self.laser, wavelength_nm, self.config.laser.timeout_s, wait)
        self._take_wavelength(wavelength_nm)

    def _ask_laser(self) -> None:
        if self.laser:
            assumed_nm = self.config.optics.wavelength_nm
            if (found_nm := laser.present_wavelength_nm(self.laser, assumed_nm)) != assumed_nm:
                _log.info("The laser is at %g nm", found_nm)
                self._take_wavelength(found_nm)

    def _take_wavelength(self, wavelength_nm: float) -> None:
        """The config comes last: after a failure, the guard still sees that the laser differs."""
        self.guard.power.forget(-math.inf)
        self.monitor.calibrations = Calibrations()
        for follow in self._follow_wavelength:
            follow(wavelength_nm)
        self.monitor.config = self.config.with_wavelength(wavelength_nm)

    @property
    def response_us(self) -> float:
        """Time from a step in the AOM drive until every detector has followed it."""
        return self.config.aom.delay_us + max(d.settling_us for d in self.detectors)

    def close(self) -> None:
        """Darken the beam and release the devices. May be repeated."""
        self._cleanup.close()


def parked_light(config: RigConfig) -> Exposure:
    """An empty record, with this rig's limit and focal spot."""
    optics = config.optics
    spot_nm = Psf.ideal(optics.na, optics.wavelength_nm, optics.photons).fwhm_nm
    return Exposure(config.limits.parked_s, spot_nm / 1e3)


def _release(device: Any, kind: object, earlier: BaseException | None, trace: object) -> None:
    """Close a device. If that fails, it must not hide that the beam may be on."""
    try:
        device.close()
    except Exception as error:
        if not isinstance(earlier, BeamMayBeOn):
            raise
        if str(error) not in str(earlier):
            raise BeamMayBeOn(f"{earlier.args[0]}\nAlso: {error}") from error
