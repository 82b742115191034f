"""Looking at the sample without recording: a live scan, a snapshot, and a parked spot."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.records import Calibrations
from csa_scope.errors import InputError, TimeIsUp
from csa_scope.hardware.rig import Rig
from csa_scope.scan.field import FieldOfView
from csa_scope.scan.motion import BLOCK_S, Piece, Pose, glide_to_rest
from csa_scope.scan.pixels import Frame
from csa_scope.scan.raster import Raster, Scan
from csa_scope.sequencer.events import Listener, Notice, Preview, Progress
from csa_scope.sequencer.planning import rasters
from csa_scope.sequencer.scanning import measure
from csa_scope.storage.files import require_free
from csa_scope.storage.ome_tiff import Series, write_ome_tiff

LIVE_S = 300.0
"""A live scan that somebody forgot must not go on bleaching the sample."""
_TRACE_POINTS = 200


@dataclass(frozen=True)
class Trace:
    """The detectors' signal while the beam stood on one spot."""

    time_s: Array
    light: Array
    """Detectors × time, above the dark level: volts, or millions of counts per second."""


@dataclass(frozen=True)
class Snapshot:
    """One image at one power."""

    light: Array
    """Detectors × y × x, above the dark level: volts, or photons."""
    pixel_nm: float
    detectors: tuple[str, ...]
    parameters: dict[str, Any]
    field: FieldOfView | None = None
    """Where its pixels lie on the sample."""

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write it as OME-TIFF, with its pixel size and its parameters."""
        require_free(Path(path), overwrite)
        sizes = dict(zip("CYX", self.light.shape, strict=True))
        names = {"Channel": {"Name": list(self.detectors)}}
        write_ome_tiff(Path(path), Series(self.light, sizes, self.pixel_nm, self.parameters, names))


def live_raster(rig: Rig, scan: Scan, known: Calibrations, seconds: float) -> tuple[Raster, int]:
    """The raster, checked for as many frames as fill that time, and their number."""
    lag_us = known.phase.value.lag_us if known.phase else None
    frames = math.ceil(seconds / rasters.make_raster(rig, scan, lag_us).frame_s)
    return rasters.make_raster(rig, scan, lag_us, frames), frames


def scan_live(
    rig: Rig,
    raster: Raster,
    frames: int,
    drive_v: float,
    average: int,
    seconds: float,
    emit: Listener,
) -> None:
    """Scan these frames, or fewer if the wall clock runs out first."""
    deadline_s = wall_deadline_s(rig, seconds)

    def show(frame: Frame, clock_s: float) -> None:
        emit(Preview("raw", frame.index, frame.values))
        if time.monotonic() > deadline_s:
            raise TimeIsUp("The live scan has had its time.")

    def progress(done: float) -> None:
        emit(Progress("Live view", done, frames))

    with suppress(TimeIsUp):
        measure.scan_frames(rig, raster, [drive_v], show, progress, frames, average)


def wall_deadline_s(rig: Rig, seconds: float) -> float:
    """When a live scan that starts now must end, by `time.monotonic`.

    A simulation that does not keep pace counts its own seconds, for up to `LIVE_S` of the wall's.
    """
    has_own_time = rig.config.is_simulated and not rig.config.simulation.get("realtime")
    return time.monotonic() + max(seconds, LIVE_S * has_own_time)


def snap(
    rig: Rig, known: Calibrations, scan: Scan, power_mw: float, average: int, emit: Listener
) -> Snapshot:
    """Scan one image, as the mean of `average` frames."""
    raster, light, clipped = measure.scan_light(
        rig,
        known,
        scan,
        power_mw,
        lambda done: emit(Progress("Snap", done, average)),
        None,
        average,
    )
    if clipped.any():
        emit(Notice(f"{clipped.sum()} pixels are clipped. Lower the PMT gain."))
    about: dict[str, Any] = {"power_mw": power_mw, "dwell_us": raster.dwell_us, "average": average}
    about |= rig.config.model_dump(include={"name": True, "optics": True, "gain": {"volts"}})
    names = tuple(detector.name for detector in rig.config.detectors)
    field = rig.monitor.field(raster)
    about["centre_um"], about["rotation_deg"] = field.centre_um, field.rotation_deg
    return Snapshot(light.astype(np.float32), round(field.pixel_nm, 9), names, about, field)


def path_to(rig: Rig, spot_um: tuple[float, float]) -> tuple[Array, float]:
    """The checked way from the park position to rest on a spot, and its sample rate."""
    config, limits = rig.config, rig.galvos.limits
    rate_hz = rig.daq.nearest_rate_hz(config.daq.sample_rate_hz)
    rig.galvos.check(rig.galvos.to_volts(np.array(spot_um)[:, None]), rate_hz)
    path = glide_to_rest(Pose.resting(config.galvos.park_um), spot_um, limits, rate_hz)
    settling = math.ceil(8 * config.galvos.lag_us * rate_hz / 1e6)
    return np.pad(path, ((0, 0), (0, settling)), mode="edge"), rate_hz


def light_spot(
    rig: Rig, spot_um: tuple[float, float], drive_v: float, seconds: float, known: Calibrations
) -> Trace:
    config, (path, rate_hz) = rig.config, path_to(rig, spot_um)
    points = min(_TRACE_POINTS, math.floor(seconds * rate_hz))
    if points < 1:
        raise InputError(f"{seconds:g} s is shorter than one sample.")
    per_point = math.floor(seconds * rate_hz / points)
    per_piece = max(1, round(BLOCK_S * rate_hz / per_point))

    def program() -> Iterator[Piece]:
        yield Piece.dark(path, rig.monitor.off_v)
        for first in range(0, points, per_piece):
            count = per_point * min(per_piece, points - first)
            yield Piece(np.repeat(path[:, -1:], count, axis=1), np.full(count, drive_v), 0)
        yield Piece.dark(path[:, ::-1], rig.monitor.off_v)

    means: list[Array] = []

    def take(piece: Piece, samples: Array) -> None:
        if piece.frame is not None:
            means.append(samples.reshape(len(samples), -1, per_point).mean(axis=2))

    assert known.power is not None
    rig.doses.foresee(float(known.power.value.powers_at(np.array(drive_v))) * seconds)
    with measure.parked_on(rig, spot_um, seconds):
        rig.guard.play(program(), rate_hz, take, top_v=drive_v)
    assert known.dark is not None
    rows = zip(config.detectors, np.hstack(means), known.dark.value.offsets, strict=True)
    light = np.array([section.light(row, dark) for section, row, dark in rows])
    return Trace((np.arange(points) + 0.5) * per_point / rate_hz, light)
