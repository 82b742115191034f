"""The one owner of the beam."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from threading import Event

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import BeamMayBeOn, Cancelled, DeviceError, LimitError, TimeIsUp
from csa_scope.hardware.exposure import FieldDoses
from csa_scope.hardware.laser import require_ready
from csa_scope.hardware.metering import Metering
from csa_scope.hardware.monitor import Monitor
from csa_scope.hardware.protocols import Aom, Daq, Detector, Galvos, Laser, PowerMeter, Shutter
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.scan.motion import Piece

_LONGEST_BLOCK_S = 0.1
"""However long a line is, overloads are looked for and the watchdog is fed this often."""
_log = logging.getLogger(__name__)


class BeamGuard:
    """Opens the shutter and raises the AOM, and undoes both on every way out.

    It confirms the laser and the power before the shutter opens, and counts each block's dose.
    """

    def __init__(
        self,
        daq: Daq,
        aom: Aom,
        galvos: Galvos,
        detectors: Sequence[Detector],
        shutter: Shutter,
        stop: Event,
        monitor: Monitor,
        meter: PowerMeter | None,
        doses: FieldDoses,
        laser: Laser | None,
    ) -> None:
        self._laser = laser
        self._deadline_s = math.inf
        self._daq = daq
        self._aom = aom
        self._galvos = galvos
        self._detectors = detectors
        self._shutter = shutter
        self._stop = stop
        self._monitor = monitor
        self._doses = doses
        self.power = Metering(meter, self, daq, monitor)
        self.started_s = 0.0
        """The rig's clock at the first sample of the latest program."""
        self.doubt: str | None = None
        """Why the shutter may be open, after it could not be closed."""

    @property
    def _config(self) -> RigConfig:
        return self._monitor.config

    @property
    def is_aligning(self) -> bool:
        return self._monitor.aligning_v is not None

    def play(
        self,
        pieces: Iterable[Piece],
        rate_hz: float,
        receive: Callable[[Piece, Array], None],
        *,
        top_v: float | None = None,
        open_shutter: bool = True,
    ) -> None:
        """Play a program, handing each piece to `receive` with the samples recorded during it.

        `top_v` is its highest AOM drive, whose power is confirmed first. By default the AOM is off.
        """
        top_v = self._monitor.off_v if top_v is None else top_v
        if open_shutter:
            self._require_laser()
        with self._shutter_open(top_v) if open_shutter else self._ending_dark():
            self._stream(pieces, rate_hz, receive, top_v if open_shutter else None)

    def _stream(
        self,
        pieces: Iterable[Piece],
        rate_hz: float,
        receive: Callable[[Piece, Array], None],
        top_v: float | None,
    ) -> None:
        """`top_v` is None behind a closed shutter."""
        playing: deque[Piece] = deque()
        parts: list[Array] = []
        self.started_s = self._daq.now_s()
        blocks = self._checked_blocks(pieces, rate_hz, top_v, playing)
        for samples in self._daq.stream(blocks, rate_hz, self._stop):
            self._check_detectors(samples, rate_hz)
            if time.monotonic() > self._deadline_s:
                raise TimeIsUp("The beam was turned off at its time limit (limits.align_s).")
            self._shutter.keep_alive()
            parts.append(samples)
            done = sum(part.shape[1] for part in parts)
            drive_v = playing[0].aom_v[done - samples.shape[1] : done]
            self._monitor.played(drive_v, samples, rate_hz)
            if done == playing[0].aom_v.size:
                receive(playing.popleft(), np.hstack(parts) if parts[1:] else samples)
                parts.clear()

    @contextmanager
    def steady(self, volts: float, *, open_shutter: bool = False) -> Iterator[None]:
        """Hold the AOM at a steady drive for the meter. Meanwhile, pass time only with `wait`."""
        self._require_laser()
        with self._shutter_open(volts) if open_shutter else self._ending_dark():
            self._monitor.holding(volts)
            self._aom.set_volts(volts)
            yield

    @contextmanager
    def aligning(self, drive_v: float, since_s: float, seconds: float) -> Iterator[None]:
        """Light no sample: programs rest at this drive, and neither dose nor parking is counted.

        In their place, `TimeIsUp` is raised `seconds` after `since_s`, by `time.monotonic`.
        """
        if seconds > (limit_s := self._config.limits.align_s):
            raise LimitError(f"The beam may be held on for at most {limit_s:g} s (limits.align_s).")
        self._aom.check(np.array([drive_v]))
        self._monitor.aligning_v, self._deadline_s = drive_v, since_s + seconds
        try:
            self.power.allow_alignment(drive_v)
            yield
        finally:
            self._monitor.aligning_v = self._monitor.measured_mw = None
            self._deadline_s = math.inf

    def hold(self, path_um: Array, rate_hz: float, watch: Callable[[], None]) -> None:
        """While `aligning`, follow a path and stay lit at its end, until `watch` raises."""
        assert self._monitor.aligning_v is not None
        drive_v, count = self._monitor.aligning_v, math.ceil(_LONGEST_BLOCK_S * rate_hz)
        self._require_laser()
        with self._shutter_open(drive_v):
            while True:  # a photodiode shares the card's inputs, so it is read between streams
                piece = Piece(path_um, np.full(path_um.shape[1], drive_v))
                self._stream([piece], rate_hz, lambda *_: None, drive_v)
                self._daq.halt()
                self.power.watch_alignment()
                watch()
                path_um = np.repeat(path_um[:, -1:], count, axis=1)

    def wait(self, seconds: float) -> None:
        """Let time pass, keeping the shutter's watchdog fed."""
        steps = max(1, math.ceil(seconds / _LONGEST_BLOCK_S))
        for _ in range(steps):
            self._daq.wait(seconds / steps, self._stop)
            self._shutter.keep_alive()

    def ensure_dark(self) -> None:
        """Close the shutter, stop the scan, turn the AOM off and park, whichever of these fails."""
        steps: dict[str, Callable[[], None]] = {
            "close the shutter": self._close_shutter,  # first, since any other step may hang
            "stop the scan": self._daq.halt,
            "turn the AOM off": self._aom.blank,
            "park the galvos": self._galvos.park,
        }
        first = _attempt(steps)
        if not first:
            return
        second = _attempt(steps)
        for error in (*first.values(), *second.values()):
            if not second and not isinstance(error, Exception):
                raise error  # Ctrl-C arrived in the middle of a step
        failed = "; ".join(f"could not {name} ({e})" for name, e in (second or first).items())
        if "close the shutter" in second:
            self.doubt = f"While darkening the beam: {failed}."
            raise BeamMayBeOn(self.doubt)
        state = "The shutter is closed." if second else "A second attempt worked: the beam is dark."
        raise DeviceError(f"While darkening the beam: {failed}. {state}")

    @contextmanager
    def beam_first(self) -> Iterator[None]:
        """Raise `BeamMayBeOn` in place of any outcome, while the shutter may be open."""
        try:
            yield
        except BaseException as error:
            if self.doubt and not isinstance(error, BeamMayBeOn):
                raise BeamMayBeOn(f"{self.doubt}\nAlso: {_said(error)}") from error
            raise
        if self.doubt:
            raise BeamMayBeOn(self.doubt)

    @property
    def closes_within_s(self) -> float | None:
        return self._shutter.closes_within_s

    def starve_watchdog(self, seconds: float) -> tuple[bool, bool]:
        """Whether the shutter is open before and after its watchdog goes unfed. The AOM is off."""
        if not (is_open := getattr(self._shutter, "is_open", None)):
            raise DeviceError("The shutter's driver cannot read its state. Test it by hand.")
        with self._shutter_open(self._monitor.off_v):
            before = is_open()
            self._daq.wait(seconds, self._stop)
            return before, is_open()

    @contextmanager
    def _ending_dark(self) -> Iterator[None]:
        if self._stop.is_set():
            raise Cancelled("Cancelled.")
        try:
            yield
        except BaseException as cause:
            try:
                self.ensure_dark()
            except BeamMayBeOn as error:
                raise BeamMayBeOn(f"{error.args[0]}\nBefore that: {_said(cause)}") from cause
            except DeviceError as error:
                raise DeviceError(f"{_said(cause)}\n{error}") from cause
            raise
        self.ensure_dark()

    @contextmanager
    def _shutter_open(self, top_v: float) -> Iterator[None]:
        self.power.confirm(top_v)
        with self._ending_dark():
            if self._monitor.off_v != self._config.aom.off_v:
                self._aom.set_volts(self._monitor.off_v)
            _log.info("Opening the shutter")
            self._monitor.shutter_is("open")
            self._shutter.set_open(True)
            self.wait(self._config.shutter.opening_ms / 1e3)
            yield

    def _require_laser(self) -> None:
        if self._laser:
            require_ready(self._laser, self._config.optics.wavelength_nm)

    def _close_shutter(self) -> None:
        try:
            self._shutter.set_open(False)
        except BaseException as error:
            self._monitor.shutter_is("unknown")
            self.doubt = f"Could not close the shutter ({_said(error)})."
            raise
        self._monitor.shutter_is("closed")
        self.doubt = None

    def _check_detectors(self, samples: Array, rate_hz: float) -> None:
        for index, (detector, row) in enumerate(zip(self._detectors, samples, strict=True)):
            try:
                detector.check(row, rate_hz)
            except DeviceError:
                self._monitor.overloaded = index
                raise

    def _checked_blocks(
        self, pieces: Iterable[Piece], rate_hz: float, top_v: float | None, playing: deque[Piece]
    ) -> Iterator[Array]:
        """Volts for the DAQ. Plans were checked already; this catches what that check missed."""
        recent = np.repeat(np.array(self._daq.held_v())[:2, None], 2, axis=1)
        rows = 4 if getattr(self._daq, "has_frame_clock", False) else 3
        for piece in pieces:
            block = np.empty((rows, piece.aom_v.size))
            block[3:] = bool(piece.lines)
            block[:2] = self._galvos.to_volts(piece.xy_um)
            block[2] = piece.aom_v
            join = np.hstack([recent, block[:2, :2]])
            self._galvos.check(join, rate_hz)
            self._galvos.check(block[:2], rate_hz)
            self._aom.check(block[2])
            if top_v is not None:
                self._check_light(block[2], rate_hz, top_v)
            recent = np.hstack([recent, block[:2, -2:]])[:, -2:]
            playing.append(piece)
            yield from np.array_split(
                block, math.ceil(block.shape[1] / rate_hz / _LONGEST_BLOCK_S), 1
            )

    def _check_light(self, drive_v: Array, rate_hz: float, top_v: float) -> None:
        if drive_v.max() > top_v:
            raise LimitError(
                f"An AOM drive of {drive_v.max():.4g} V is above the {top_v:.4g} V for which the "
                "power was confirmed. Give the program's highest drive as top_v."
            )
        is_pockels, off_v = self._config.aom.kind == "pockels", self._monitor.off_v
        if is_pockels and drive_v.min() < off_v:
            raise LimitError(f"A drive of {drive_v.min():.4g} V is below the Pockels cell's null.")
        if self._doses.limit_mj and not self.is_aligning:
            lit_v, table = drive_v[(drive_v != off_v) | is_pockels], self._monitor.table
            most_mw = lit_v.size * self._config.limits.power_mw
            self._doses.add((float(table.powers_at(lit_v).sum()) if table else most_mw) / rate_hz)


def _said(error: BaseException) -> str:
    return str(error) or type(error).__name__


def _attempt(steps: dict[str, Callable[[], None]]) -> dict[str, BaseException]:
    failures = {}
    for name, step in steps.items():
        try:
            step()
        except BaseException as error:  # noqa: BLE001 - the caller raises it after the other steps
            failures[name] = error
    return failures
