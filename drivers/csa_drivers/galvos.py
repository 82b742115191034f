"""A pair of galvanometer mirrors on two analog outputs."""

import math
from threading import Event

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import LimitError
from csa_scope.hardware.protocols import DeviceContext, DriverOptions
from csa_scope.scan.motion import MAX_PIECE_SAMPLES, MotionLimits, Pose, glide_to_rest
from csa_scope.scan.raster import Raster, Scan

_SETTLING_LAGS = 4
"""After this many lags, a critically damped servo is within about 0.1 % of its command."""


class AnalogGalvos:
    Options = DriverOptions

    def __init__(self, options: DriverOptions, context: DeviceContext) -> None:
        self._daq = context.daq
        self._rig = rig = context.rig
        self._um_per_v = np.array(rig.galvos.um_per_v)[:, None]
        self.limits = rig.motion_limits

    def raster(self, scan: Scan, lag_us: float, lead_us: float, interleaved: int = 1) -> Raster:
        width = scan.size_px[1]
        if scan.pixel_nm:
            pixel_um = scan.pixel_nm / 1e3
        else:
            pixel_um = self._rig.galvos.field_um / (scan.zoom or 1) / width
        samples, rate_hz = self._clock(scan.dwell_us)
        if samples * width > MAX_PIECE_SAMPLES // 2:
            raise LimitError(
                f"A line of {width} pixels at {scan.dwell_us:g} µs takes more than "
                f"{MAX_PIECE_SAMPLES // 2} samples. Shorten the dwell or the line.",
                about="dwell",
            )
        speed = pixel_um * rate_hz / samples
        if speed > 0.99 * self.limits.speed_um_per_s:
            raise LimitError(
                f"{pixel_um * 1e3:.4g} nm pixels in {scan.dwell_us:g} µs is faster than the galvo "
                f"speed limit allows. Use a dwell of at least "
                f"{1.02e6 * pixel_um / self.limits.speed_um_per_s:.3g} µs, or smaller pixels.",
                about="dwell",
            )
        lead = math.ceil(lead_us * rate_hz / 1e6)
        raster = Raster(
            shape=scan.size_px,
            pixel_um=pixel_um,
            samples_per_pixel=samples,
            rate_hz=rate_hz,
            offset_um=scan.offset_um,
            rotation_deg=scan.rotation_deg,
            two_way=scan.two_way,
            lag_s=lag_us / 1e6,
            run_up=max(lead, math.ceil(_SETTLING_LAGS * lag_us * rate_hz / 1e6)),
            lead=lead,
            limits=self.limits,
            interleaved=interleaved,
        )
        self._check_travel(self.to_volts(np.array(scan.offset_um)[:, None]))
        for stretch in raster.outline_um(self._rig.galvos.park_um):
            self.check(self.to_volts(stretch), rate_hz)
        return raster

    def _clock(self, dwell_us: float) -> tuple[int, float]:
        """Samples per pixel and a rate the DAQ can make, with the dwell as near as possible."""
        top_hz = self._rig.daq.sample_rate_hz
        most = math.floor(dwell_us * top_hz / 1e6 + 1e-9)
        if most < 1:
            raise LimitError(
                f"A dwell of {dwell_us:g} µs is shorter than one sample ({1e6 / top_hz:.3g} µs at "
                "daq.sample_rate_hz).",
                about="dwell",
            )
        return most, self._daq.nearest_rate_hz(most * 1e6 / dwell_us)

    def to_volts(self, xy_um: Array) -> Array:
        return np.asarray(xy_um / self._um_per_v)

    def _check_travel(self, volts: Array) -> None:
        _refuse_above(
            volts, self._rig.limits.galvo_v, "V", "galvo_v", "Use a smaller field or offset."
        )

    def check(self, volts: Array, rate_hz: float) -> None:
        limits, slower = self._rig.limits, "Scan more slowly."
        self._check_travel(volts)
        speed = np.diff(volts) * rate_hz
        _refuse_above(speed, limits.galvo_v_per_s, "V/s", "galvo_v_per_s", slower)
        acceleration = np.diff(speed) * rate_hz
        _refuse_above(acceleration, limits.galvo_v_per_s2, "V/s²", "galvo_v_per_s2", slower)

    def park(self) -> None:
        here_um = np.array(self._daq.held_v()[:2]) * self._um_per_v[:, 0]
        park_um = self._rig.galvos.park_um
        if np.allclose(here_um, park_um, rtol=0, atol=1e-9):
            return
        gentle = MotionLimits(
            self.limits.speed_um_per_s / 4, self.limits.acceleration_um_per_s2 / 4
        )
        rate_hz = self._daq.nearest_rate_hz(self._rig.daq.sample_rate_hz)
        path = self.to_volts(glide_to_rest(Pose.resting(here_um), park_um, gentle, rate_hz))
        block = np.vstack([path, np.full(path.shape[1], self._rig.aom.off_v)])
        try:
            for _ in self._daq.stream([block], rate_hz, Event()):  # parking cannot be cancelled
                pass
        finally:
            self._daq.halt()

    def close(self) -> None:
        """Nothing to release: the DAQ owns the outputs."""


def _refuse_above(values: Array, limit: float, unit: str, key: str, remedy: str) -> None:
    if values.size and not (values.max() <= limit and values.min() >= -limit):  # NaN fails too
        raise LimitError(
            f"The scan needs {np.abs(values).max():.4g} {unit} on a galvo, above the limit of "
            f"{limit:g} {unit} (limits.{key}). {remedy}",
            about="field" if key == "galvo_v" else "dwell",
        )
