"""A rig with its devices open."""

import logging
from contextlib import ExitStack
from functools import partial
from threading import Event
from typing import Any

from csa_scope.errors import BeamMayBeOn, CsaError, DeviceError, InputError, RigInUse
from csa_scope.hardware.exposure import Exposure, FieldDoses, Place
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
        self.config = config
        self.stop = Event()
        """Set it, from any thread, to end whatever the rig is doing."""
        self.monitor = Monitor(config)
        self.exposure = parked_light(config)
        self.stage_um: Place = (0.0, 0.0)
        """Where the stage was last sent."""
        self.doses = FieldDoses(config.limits.field_dose_mj, lambda: self.stage_um)
        with ExitStack() as cleanup:
            opened = opened or OpenDevices(config, cleanup)
            opened.raise_failures()
            self.shared, devices = opened.shared, opened.devices
            self.devices = {kind: d for (kind, _), d in devices.items() if kind not in BEAM_PATH}
            """Every device beside the beam path, by its kind."""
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
                config,
                self.daq,
                self.aom,
                self.galvos,
                self.detectors,
                shutter,
                self.stop,
                self.monitor,
                self.meter,
                self.doses,
            )
            self.guard.ensure_dark()
            cleanup.callback(self.guard.ensure_dark)
            self.set_gain(config, opening=True)
            self._cleanup = cleanup.pop_all()

    def begin_operation(self) -> None:
        """Start dark, with no dose counted, and with only the latest readings of the power."""
        self.guard.ensure_dark()  # a device that was lost may be back, unparked
        self.guard.power.forget(COVERS_NEXT_S)
        self.doses.clear()
        if self.stage and self.doses.limit_mj:  # it may have been moved by hand
            self.stage_um = self.stage.position_um()

    def set_gain(self, config: RigConfig, opening: bool = False) -> None:
        """Take the PMT gains from a copy of the rig file, which then stands for this rig."""
        if config.gain and (opening or config.gain != self.config.gain):
            _log.info("Setting the PMT gain to %s V", config.gain.volts)
            for name, volts in config.gain.volts.items():
                self.devices["gain"].set_v(name, volts)
                # Noted one by one, so that a failure leaves no wrong value on record.
                self.config = self.config.with_gain({name: volts})
            self.daq.wait(0 if opening else config.gain.settle_s, self.stop)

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
