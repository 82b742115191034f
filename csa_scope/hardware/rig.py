"""A rig with its devices open."""

from contextlib import ExitStack
from threading import Event
from typing import Any

from csa_scope.errors import CsaError, DeviceError, InputError
from csa_scope.hardware.guard import BeamGuard
from csa_scope.hardware.protocols import (
    Aom,
    Daq,
    Detector,
    DeviceContext,
    Focus,
    Galvos,
    PowerMeter,
    Stage,
)
from csa_scope.hardware.registry import device_sections, find_driver
from csa_scope.hardware.rig_file import RigConfig


class Rig:
    """Opens every device, dark. The shutter is reachable only through `guard`."""

    def __init__(self, config: RigConfig) -> None:
        self.config = config
        self.shared: dict[str, Any] = {}
        self.stop = Event()
        """Set it, from any thread, to end whatever the rig is doing."""
        with ExitStack() as opened:
            devices = self._open_devices(opened)
            self.daq: Daq = devices["daq", 0]
            self.aom: Aom = devices["aom", 0]
            self.galvos: Galvos = devices["galvos", 0]
            self.meter: PowerMeter = devices["meter", 0]
            self.stage: Stage | None = devices.get(("stage", 0))
            self.focus: Focus | None = devices.get(("focus", 0))
            self.detectors: list[Detector] = [
                devices["detector", index] for index in range(len(config.detectors))
            ]
            self.guard = BeamGuard(
                config,
                self.daq,
                self.aom,
                self.galvos,
                self.detectors,
                devices["shutter", 0],
                self.stop,
            )
            self.guard.ensure_dark()
            opened.callback(self.guard.ensure_dark)
            self._opened = opened.pop_all()

    def _open_devices(self, opened: ExitStack) -> dict[tuple[str, int], Any]:
        wanted = [(k, i, *find_driver(k, s)) for k, i, s in device_sections(self.config)]
        devices = {}
        failures: list[CsaError] = []
        for kind, index, driver, options in wanted:
            try:
                device = driver(options, DeviceContext(self.config, index, self.shared))
            except (DeviceError, InputError) as error:
                if kind == "daq":  # the others may be built on it
                    raise
                failures.append(error)
                continue
            opened.callback(device.close)
            devices[kind, index] = device
            if kind == "daq":
                self.shared["daq"] = device
        if failures:
            raise DeviceError("\n".join(map(str, failures))) from failures[0]
        return devices

    @property
    def response_us(self) -> float:
        """Time from a step in the AOM drive until every detector has followed it."""
        return self.config.aom.delay_us + max(d.settling_us for d in self.detectors)

    def close(self) -> None:
        """Darken the beam and release the devices. May be repeated."""
        self._opened.close()
