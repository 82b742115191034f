"""Stage, focus and shutter from a Micro-Manager configuration, through `pymmcore-plus`."""

import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import Field

from csa_scope.errors import BeamMayBeOn, CsaError, DeviceError
from csa_scope.hardware.protocols import DeviceContext, DriverOptions
from csa_scope.settings import NonNegative, Positive


def import_library() -> Any:
    """Import pymmcore-plus, and undo what it does to the program's logging."""
    first_time, level = "pymmcore_plus" not in sys.modules, logging.root.level
    import pymmcore_plus

    if first_time:
        logging.root.setLevel(level)
        logger = logging.getLogger("pymmcore-plus")
        for handler in list(logger.handlers):
            logger.removeHandler(handler)
            handler.close()
    return pymmcore_plus


@contextmanager
def explained(doing: str) -> Iterator[None]:
    try:
        yield
    except CsaError:
        raise
    except (RuntimeError, OSError, ValueError) as error:
        raise DeviceError(f"Micro-Manager could not {doing}: {error}") from error


class _Core:
    """One loaded configuration, shared by the devices that name it."""

    def __init__(self, config: Path, adapters: Path | None) -> None:
        self.mmc = import_library().CMMCorePlus(mm_path=str(adapters) if adapters else None)
        self.users = 0
        self.guarded: set[str] = set()
        """The labels of the rig's shutter, stage and focus."""
        try:
            self.mmc.loadSystemConfiguration(str(config))
            self.mmc.setAutoShutter(False)
        except (RuntimeError, OSError, ValueError) as error:
            raise DeviceError(
                f"Micro-Manager could not load {config}: {' '.join(str(error).split())} Close "
                "Micro-Manager itself, and set options.adapters to an installation with "
                f"{self.mmc.getAPIVersionInfo()}; `mmcore install` fetches one."
            ) from error


class CoreDevice:
    """A user of a loaded configuration. The last one to close unloads it."""

    class Options(DriverOptions):
        config: Path
        adapters: Path | None = None
        """Micro-Manager's folder, if pymmcore-plus does not find it."""
        device: str = ""
        """The device's label; by default the configuration's own choice."""
        timeout_s: Positive = 30.0
        settle_ms: Annotated[NonNegative, Field(le=1e4)] | None = None
        """The wait after it says that it has arrived, while it rings or its blades still move."""

    role: ClassVar[str]
    usual_settle_ms: ClassVar[float]

    def __init__(self, options: Options, context: DeviceContext) -> None:
        self._options = options
        config = (context.rig.folder / options.config).resolve()
        key = f"micro-manager {config}"
        if key not in context.shared:
            if not config.is_file():
                raise DeviceError(f"There is no Micro-Manager configuration {config}.")
            adapters = options.adapters and context.rig.folder / options.adapters
            try:
                context.shared[key] = _Core(config, adapters)
            except DeviceError as error:  # a second try could open a shutter that nobody closes
                context.shared[key] = error
        if isinstance(context.shared[key], DeviceError):
            raise context.shared[key]
        self._core: _Core = context.shared[key]
        self._mmc = self._core.mmc
        self._label = self._find(config, context)
        with explained(f"ask the {self.role} for its delay"):
            # Many adapters ignore the delay in their configuration.
            usual_ms = max(self.usual_settle_ms, self._mmc.getDeviceDelayMs(self._label))
        self._settle_s = (usual_ms if options.settle_ms is None else options.settle_ms) / 1e3
        self._core.users += 1
        self._closed = False

    def _find(self, config: Path, context: DeviceContext) -> str:
        """Check that the configuration has the device, and give its label."""
        mmc, types = self._mmc, import_library().DeviceType
        with explained(f"find the {self.role}"):
            label = self._options.device or getattr(mmc, f"get{self.role}Device")()
            kind = "Stage" if self.role == "Focus" else self.role
            labels = mmc.getLoadedDevicesOfType(getattr(types, kind))
        if label not in labels:
            raise DeviceError(
                f"{config} has no {self.role} device '{label}'. Set options.device to one "
                f"of: {', '.join(labels) or 'none is loaded'}."
            )
        self._core.guarded.add(label)
        if self.role == "Focus":  # a hardware autofocus moves it too
            self._core.guarded.update(mmc.getLoadedDevicesOfType(types.AutoFocus))
        return str(label)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._core.users -= 1
            if not self._core.users:
                with explained("release its devices"):
                    self._mmc.unloadAllDevices()

    def _wait(self) -> None:
        self._mmc.setTimeoutMs(round(1e3 * self._options.timeout_s))  # the devices share it
        self._mmc.waitForDevice(self._label)

    def _settle(self) -> None:
        self._wait()
        time.sleep(self._settle_s)


class _Drive(CoreDevice):
    class Options(CoreDevice.Options):
        tolerance_um: Positive = 2.0

    _options: Options

    def _require_arrival(self, miss_um: float) -> None:
        if not miss_um <= self._options.tolerance_um:
            raise DeviceError(
                f"'{self._label}' stopped {miss_um:.3g} µm from its target. Is it at the end of "
                "its travel?"
            )


class MicroManagerStage(_Drive):
    role = "XYStage"
    usual_settle_ms = 100

    def position_um(self) -> tuple[float, float]:
        with explained("read the stage"):
            x_um, y_um = self._mmc.getXYPosition(self._label)
        return float(x_um), float(y_um)

    def move_to_um(self, x_um: float, y_um: float) -> None:
        with explained("move the stage"):
            self._wait()
            self._mmc.setXYPosition(self._label, float(x_um), float(y_um))
            self._settle()
        self._require_arrival(math.dist(self.position_um(), (x_um, y_um)))


class MicroManagerFocus(_Drive):
    role = "Focus"
    usual_settle_ms = 50

    def position_um(self) -> float:
        with explained("read the focus"):
            return float(self._mmc.getPosition(self._label))

    def move_to_um(self, z_um: float) -> None:
        with explained("move the focus"):
            self._mmc.setPosition(self._label, float(z_um))
            self._settle()
        self._require_arrival(abs(self.position_um() - z_um))


class MicroManagerShutter(_Drive):
    role = "Shutter"
    usual_settle_ms = 20
    _may_be_open = True
    closes_within_s: float | None = None

    def __init__(self, options: CoreDevice.Options, context: DeviceContext) -> None:
        try:
            super().__init__(options, context)
            try:
                self.set_open(False)  # a configuration may open it as it loads
            except DeviceError:
                self.set_open(False)
        except DeviceError as error:
            if not (context.rig.folder / options.config).is_file():
                raise
            raise BeamMayBeOn(str(error)) from error

    def set_open(self, is_open: bool) -> None:
        with explained("move the shutter"):
            self._may_be_open |= is_open
            self._mmc.setShutterOpen(self._label, is_open)
            if self._may_be_open or self._mmc.getShutterOpen(self._label):
                self._settle()
            if self._mmc.getShutterOpen(self._label) != is_open:
                raise DeviceError(f"'{self._label}' did not {'open' if is_open else 'close'}.")
        self._may_be_open = is_open

    def keep_alive(self) -> None:
        """Micro-Manager has no watchdog."""
