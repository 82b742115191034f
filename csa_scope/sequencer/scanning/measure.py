"""The measurements that every routine is made of: frames, and darkness."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.records import Calibrations
from csa_scope.hardware.exposure import Place
from csa_scope.hardware.rig import Rig
from csa_scope.scan.field import on_sample
from csa_scope.scan.motion import BLOCK_S, Piece
from csa_scope.scan.pixels import Frame, FrameBuilder, FrameMean
from csa_scope.scan.raster import Raster, Scan
from csa_scope.sequencer.planning.rasters import make_raster, time_on_spot

DARK_S = 0.2
_log = logging.getLogger(__name__)


@contextmanager
def parked_on(rig: Rig, offset_um: Place, lit_s: float) -> Iterator[None]:
    """Wait in the dark until that spot may have this much more light, and then count it."""
    at_um = on_sample(rig.monitor.stage_um, offset_um, rig.config.stage_axes)
    if (rest_s := rig.exposure.free_at_s(at_um, lit_s) - rig.daq.now_s()) > 0:
        _log.info("Resting the spot for %.3g s (limits.parked_s)", rest_s)
        rig.daq.wait(rest_s, rig.stop)
    try:
        yield
    finally:
        rig.exposure.add(at_um, lit_s, rig.daq.now_s())


def scan_frames(
    rig: Rig,
    raster: Raster,
    drives_v: Sequence[float | Array],
    receive: Callable[[Frame, float], None],
    progress: Callable[[float], None],
    repeats: int = 1,
    average: int = 1,
) -> None:
    """Scan one frame for each steady drive, or one for each harmonic of a modulated drive.

    `receive` gets each frame and the rig's clock at its middle, and `progress` the drives done so
    far. Both run while the beam is on, so they must not block. The rig's picture is a running
    mean over `average` frames.
    """
    config = rig.config
    counters = [row for row, detector in enumerate(config.detectors) if detector.is_counter]
    builder = FrameBuilder(
        raster,
        [detector.clipped for detector in rig.detectors],
        counters,
        demodulate=np.ndim(drives_v[0]) > 0,
        watch=rig.monitor.draw,
    )
    top = int(np.argmax(np.array(drives_v))) if raster.interleaved > 1 else 0
    rig.monitor.begin_picture(raster, top, average)
    played_s = 0.0

    def take(piece: Piece, samples: Array) -> None:
        nonlocal played_s
        played_s += samples.shape[1] / raster.rate_hz
        for frame in builder.add(piece, samples):
            receive(frame, rig.guard.started_s + played_s - raster.frame_s / 2)
        if piece.frame is not None:
            progress(piece.frame * raster.interleaved + piece.lines.stop / raster.shape[0])

    program = raster.program(drives_v, rig.monitor.off_v, config.galvos.park_um, repeats)
    spot_s, is_parked = time_on_spot(rig, raster)
    lit_s = spot_s * repeats * len(drives_v)
    counts = is_parked and not rig.guard.is_aligning
    with parked_on(rig, raster.offset_um, lit_s) if counts else nullcontext():
        rig.guard.play(program, raster.rate_hz, take, top_v=float(np.max(np.array(drives_v))))


def scan_light(
    rig: Rig,
    known: Calibrations,
    scan: Scan,
    power_mw: float,
    progress: Callable[[float], None] = lambda done: None,
    lag_us: float | None = None,
    average: int = 1,
) -> tuple[Raster, Array, Array]:
    """Scan one image. Returns its raster, its light as detectors × y × x, and its clipping."""
    assert known.power is not None
    assert known.dark is not None
    lag_us = lag_us or (known.phase.value.lag_us if known.phase else None)
    raster, mean = make_raster(rig, scan, lag_us, average), FrameMean(1, average)
    drives_v, frames = rig.aom.volts_for([power_mw], known.power.value).tolist(), list[Frame]()
    rig.doses.foresee(power_mw * raster.lit_s * average)
    scan_frames(
        rig,
        raster,
        drives_v,
        lambda frame, _: frames.extend(mean.add(frame)),
        progress,
        average,
        average,
    )
    rows = zip(rig.config.detectors, frames[0].values, known.dark.value.offsets, strict=True)
    light = [section.light(row, dark, raster.dwell_us) for section, row, dark in rows]
    return raster, np.array(light), frames[0].clipped


def record_dark(rig: Rig) -> Array:
    """Detector samples with the shutter closed."""
    config = rig.config
    rate_hz = rig.daq.nearest_rate_hz(config.daq.sample_rate_hz)
    parked = np.repeat(np.array(config.galvos.park_um)[:, None], round(BLOCK_S * rate_hz), axis=1)
    recorded: list[Array] = []
    rig.guard.play(
        [Piece.dark(parked, config.aom.off_v)] * round(DARK_S / BLOCK_S),
        rate_hz,
        lambda _, samples: recorded.append(samples),
        open_shutter=False,
    )
    return np.hstack(recorded)
