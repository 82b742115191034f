"""What csa-scope asks of each kind of device.

A driver is a class registered under the entry-point group `csa_scope.<kind>`. Its nested
`Options`, a subclass of `DriverOptions`, describes its `options` table, and it is built as
`Driver(options, context)`. Building it must not let light through.
Any method may raise `DeviceError`; `close` may be called more than once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from threading import Event
from typing import Any, Protocol

from csa_scope.arrays import Array
from csa_scope.calibration.power import PowerTable
from csa_scope.errors import DeviceError
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.scan.motion import MotionLimits
from csa_scope.scan.raster import Raster, Scan
from csa_scope.settings import Frozen


class DriverOptions(Frozen):
    """A pydantic model that is frozen and refuses unknown keys."""


class Device(Protocol):
    def close(self) -> None: ...


class Daq(Device, Protocol):
    """The rig's one clock: X, Y and AOM volts out, and one row per detector in.

    Inputs are volts, or for a photon counter millions of counts per second.
    A DAQ may also offer any of these:

    - `read_input_v()`: the first detector's input at this moment, for the self-test.
    - `warnings`: a list of texts for `doctor`.
    - `has_trigger = True` and `wait_for_trigger(timeout_s, stop)`, which says whether one came.
    - `has_frame_clock = True`: blocks may then have a fourth row, which is 1 during a frame.
    - `find_cards()`: a static method that lists this computer's `Card`s, for `init`.
    """

    def nearest_rate_hz(self, rate_hz: float) -> float:
        """The rate at which the device would really run if asked for this one."""

    def stream(self, blocks: Iterable[Array], rate_hz: float, stop: Event) -> Iterator[Array]:
        """Play 3 × n blocks without a gap, and yield the detectors × n block recorded in each.

        Blocks may be drawn ahead of the input, but only boundedly. Once `stop` is set, raise
        `Cancelled` within milliseconds. However it ends, the caller then calls `halt`.
        """

    def halt(self) -> None:
        """End any stream. The outputs keep their last values. Safe to call at any time."""

    def held_v(self) -> tuple[float, float, float]:
        """The X, Y and AOM outputs, while no stream runs."""

    def hold_aom(self, volts: float) -> None:
        """Set the AOM output alone, while no stream runs."""

    def wait(self, seconds: float, stop: Event) -> None:
        """Let time pass. Raise `Cancelled` as soon as `stop` is set."""

    def now_s(self) -> float:
        """Seconds on this clock since an arbitrary start."""


class Aom(Device, Protocol):
    """Milliwatts at the sample to drive volts. Requests past a limit raise `LimitError`."""

    def volts_for(self, powers_mw: Iterable[float], table: PowerTable) -> Array: ...

    def ramp(self, top_mw: float, steps: int, table: PowerTable) -> tuple[Array, Array]:
        """Powers and drive volts of even steps up to `top_mw`."""

    def check(self, volts: Array) -> None: ...

    def set_volts(self, volts: float) -> None:
        """Hold a steady drive. Only the beam guard calls this."""

    def blank(self) -> None: ...


class Galvos(Device, Protocol):
    """Micrometres at the sample to mirror volts. Requests past a limit raise `LimitError`."""

    @property
    def limits(self) -> MotionLimits: ...

    def raster(self, scan: Scan, lag_us: float, lead_us: float, interleaved: int = 1) -> Raster:
        """The scan as this rig would run it, with the AOM opening `lead_us` before each line."""

    def to_volts(self, xy_um: Array) -> Array: ...

    def check(self, volts: Array, rate_hz: float) -> None:
        """Refuse 2 × n consecutive samples that break the travel, speed or acceleration limit."""

    def park(self) -> None:
        """Glide from wherever the mirrors are to the park position, with the AOM off."""


class Detector(Device, Protocol):
    """A detector on one of the DAQ's inputs.

    A photon counter's class also has the attribute `counts_photons = True`.
    """

    @property
    def settling_us(self) -> float:
        """How long the signal needs to follow a step in the light."""

    def clipped(self, samples: Array) -> Array:
        """Which samples sit at the end of the digitiser's range."""

    def check(self, samples: Array, rate_hz: float) -> None:
        """Raise `DeviceError` on an overload. Called with every block, in order."""


class PowerMeter(Device, Protocol):
    """A power meter. It reads its own head, and csa-scope applies the pick-off's ratio.

    One that corrects for the wavelength also offers `set_wavelength(wavelength_nm)`.
    It is read only while no stream runs.
    """

    def zero(self) -> None:
        """Take the present light as zero."""

    def read_mw(self) -> float:
        """The present reading, settled or not. Overrange raises; it is never a value."""


class Shutter(Device, Protocol):
    """A shutter in the beam.

    Building it closes it, or raises `BeamMayBeOn`.

    One with a watchdog may also offer `is_open()`, read from the hardware, for the self-test.
    """

    def set_open(self, is_open: bool) -> None:
        """Give the command. The caller waits out the opening time."""

    def keep_alive(self) -> None:
        """Called about every 0.1 s while open, to feed a watchdog. Raise if that has bitten."""

    @property
    def closes_within_s(self) -> float | None:
        """How soon after the last `keep_alive` it closes by itself, if it does."""


class Stage(Device, Protocol):
    """An XY stage, in µm."""

    def position_um(self) -> tuple[float, float]: ...

    def move_to_um(self, x_um: float, y_um: float) -> None:
        """Return once the stage has arrived."""


class Focus(Device, Protocol):
    """A focus drive or a piezo, in µm."""

    def position_um(self) -> float: ...

    def move_to_um(self, z_um: float) -> None:
        """Return once the drive has arrived."""


class Gain(Device, Protocol):
    """The PMTs' control voltages. Closing it turns them to zero."""

    def set_v(self, detector: str, volts: float) -> None:
        """Give the command for the detector of this name. The caller waits until it settles."""


@dataclass(frozen=True)
class LaserState:
    """What a tunable laser says about itself."""

    wavelength_nm: float
    is_on: bool
    is_tuning: bool
    is_mode_locked: bool
    shutter_open: bool
    """The laser's own shutter, which csa-scope never moves."""


class Laser(Device, Protocol):
    """A tunable laser. Its driver never turns it on or off, and never opens its shutter."""

    @property
    def range_nm(self) -> tuple[float, float]:
        """The shortest and the longest wavelength."""

    def state(self) -> LaserState:
        """Ask the laser. Called before each opening of the shutter, so it should be quick."""

    def tune(self, wavelength_nm: int) -> None:
        """Give the command. The caller waits until `state` shows that it has arrived."""


Value = bool | int | float | str


class Accessory(Device, Protocol):
    """A further device, such as a filter wheel. It must not be able to open the shutter.

    It may also offer `choices()`, which maps each setting that can be changed to its allowed
    values, or to none if they are not a list. Plans are then checked before anything moves.
    """

    def state(self) -> dict[str, Value]:
        """Read its settings and its readings. A run records them."""

    def set(self, setting: str, value: Value) -> None:
        """Change one setting. Return once that has taken effect, or raise."""


class NoDaq(DeviceError):
    """A device was not opened, because the DAQ that it is built on has failed."""


@dataclass(frozen=True)
class Card:
    """A DAQ card in this computer, with its channels' names."""

    name: str
    model: str
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    lines: tuple[str, ...]
    input_ranges_v: tuple[float, ...]
    input_rate_hz: float


@dataclass(frozen=True)
class DeviceContext:
    """What a driver is given besides its options."""

    rig: RigConfig
    index: int = 0
    """Which of the rig's detectors, or of its named devices, this is."""
    shared: dict[str, Any] = field(default_factory=dict)
    """One per open rig, for drivers that share a connection."""

    @property
    def daq(self) -> Daq:
        """The DAQ, which is opened before every other device and closed after them."""
        if "daq" not in self.shared:
            raise NoDaq("The DAQ is not open.")
        daq: Daq = self.shared["daq"]
        return daq
