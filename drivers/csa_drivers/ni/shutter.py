"""A shutter on a digital line, which the card's watchdog closes if the program stops."""

import time
from contextlib import ExitStack, suppress
from typing import Annotated, Any, Literal

from pydantic import Field

from csa_drivers.ni.errors import explained
from csa_drivers.ni.wiring import card_of
from csa_scope.errors import BeamMayBeOn, DeviceError
from csa_scope.hardware.protocols import DeviceContext, DriverOptions
from csa_scope.settings import Positive


class NiShutter:
    class Options(DriverOptions):
        line: Annotated[str, Field(pattern=r"^[\w-]+/port\d+/line\d+$")]
        open_level: Literal["high", "low"] = "high"
        watchdog: bool = True
        watchdog_s: Annotated[Positive, Field(ge=0.3, le=30)] = 1.0

    def __init__(self, options: Options, context: DeviceContext) -> None:
        import nidaqmx
        from nidaqmx.constants import Level
        from nidaqmx.stream_readers import DigitalSingleChannelReader
        from nidaqmx.stream_writers import DigitalSingleChannelWriter
        from nidaqmx.system.watchdog import DOExpirationState, WatchdogTask

        _ = context.daq  # holding the DAQ is what proves that no other program has the rig
        self._open_is_high = options.open_level == "high"
        self.closes_within_s = options.watchdog_s if options.watchdog else None
        self._watchdog: Any = None
        self._armed = False
        with explained(), ExitStack() as cleanup:
            if options.watchdog:
                watchdog = WatchdogTask(card_of(options.line), timeout=options.watchdog_s)
                self._watchdog = cleanup.enter_context(watchdog)
                closed = Level.LOW if self._open_is_high else Level.HIGH
                watchdog.cfg_watchdog_do_expir_states([DOExpirationState(options.line, closed)])
            task = cleanup.enter_context(nidaqmx.Task())
            task.do_channels.add_do_chan(options.line)
            self._line = DigitalSingleChannelWriter(task.out_stream)
            self._state = DigitalSingleChannelReader(task.in_stream)
            try:
                with explained():
                    self._arm()  # an expiration that a crash left would block every write
                self.set_open(False)
            except DeviceError as error:
                raise BeamMayBeOn(f"Could not close the shutter ({error})") from error
            self._cleanup = cleanup.pop_all()

    def set_open(self, is_open: bool) -> None:
        from nidaqmx.errors import DaqError

        with explained():
            if is_open:
                self._arm()
                self._write(True)
                return
            try:
                self._write(False)
            except DaqError:
                if not (self._armed and self._watchdog.expired):  # which has closed it already
                    raise
            if self._armed:  # only now: had the write failed, the watchdog must still bite
                self._watchdog.stop()
                self._armed = False

    def is_open(self) -> bool:
        with explained():
            return bool(self._state.read_one_sample_one_line()) == self._open_is_high

    def _arm(self) -> None:
        """Start the watchdog, free of any earlier expiration.

        NI's documents do not say whether that can be cleared on a stopped task, so that is only
        tried. NI's own test clears a running task, then stops it and starts it again.
        Whether it has expired can be asked only while it runs.
        """
        from nidaqmx.errors import DaqError

        if self._watchdog and not self._armed:
            with suppress(DaqError):
                self._watchdog.clear_expiration()
            self._armed = True
            self._watchdog.start()
            if self._watchdog.expired:
                self._watchdog.clear_expiration()
                self._watchdog.stop()
                self._watchdog.start()
                self._watchdog.reset_timer()  # fails if it is still expired

    def keep_alive(self) -> None:
        if self._armed:
            with explained():
                self._watchdog.reset_timer()

    def close(self) -> None:
        if self._armed:  # the shutter could not be closed, so let the watchdog do it first
            time.sleep(1.1 * (self.closes_within_s or 0))
            self._armed = False
        with explained():
            self._cleanup.close()

    def _write(self, is_open: bool) -> None:
        self._line.write_one_sample_one_line(is_open == self._open_is_high)
