from contextlib import closing

import numpy as np
import pytest

from csa_scope import Cancelled, DeviceError, LimitError, Scan
from csa_scope.hardware.rig import Rig
from csa_scope.scan.motion import Piece
from support import rig_with


@pytest.fixture
def rig():
    with closing(Rig(rig_with(simulation={"sample": "sheet"}))) as opened:
        opened.guard.power.confirm(0.3)  # so that the faults below strike the scan itself
        yield opened


def scan(rig, receive):
    raster = rig.galvos.raster(Scan(size_px=64, pixel_nm=60, offset_um=(90, 50)), 150, 4)
    rig.guard.play(raster.program([0.3], 0, (0, 0)), raster.rate_hz, receive, top_v=0.3)


def fail(*arguments):
    raise DeviceError("unplugged")


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, SystemExit])
def test_any_exception_leaves_the_beam_dark_and_parked(rig, error):
    bench = rig.shared["bench"]

    def receive(piece, samples):
        if piece.lines:
            assert bench.shutter_open
            raise error

    with pytest.raises(error):
        scan(rig, receive)
    assert bench.is_dark
    assert bench.held_v.tolist() == [0, 0, 0]
    assert not bench.galvos_tripped


def test_a_failing_step_does_not_skip_the_others(rig, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(rig.daq, "halt", fail)
        patch.setattr(rig.aom, "blank", fail)
        with pytest.raises(DeviceError, match=r"could not turn the AOM off.*shutter is closed"):
            scan(rig, lambda *_: None)
    assert rig.shared["bench"].is_dark


def test_a_stuck_shutter_is_reported_loudly(rig, monkeypatch):
    with monkeypatch.context() as patch:

        def receive(piece, samples):
            patch.setattr(rig.guard._shutter, "set_open", fail)
            raise ValueError("the first fault")

        with pytest.raises(DeviceError, match=r"(?s)^THE BEAM MAY BE ON.*the first fault"):
            scan(rig, receive)
    assert rig.shared["bench"].held_v[2] == 0


@pytest.mark.parametrize(("x_um", "aom_v"), [(50, 0.1), (np.nan, 0.1), (0, 1.5), (0, np.nan)])
def test_a_faulty_program_is_stopped_before_it_plays(rig, x_um, aom_v):
    piece = Piece(np.array([[x_um] * 100, [0.0] * 100]), np.full(100, aom_v))
    with pytest.raises(LimitError):
        rig.guard.play([piece], 500e3, fail, top_v=0.1)
    assert rig.shared["bench"].dose_mj < 1e-3
    assert rig.shared["bench"].is_dark


def test_a_step_inside_a_block_is_stopped_before_it_plays(rig):
    x_um = np.where(np.arange(100) < 50, 0.0, 50.0)
    with pytest.raises(LimitError, match="galvo_v_per_s"):
        rig.guard.play(
            [Piece(np.array([x_um, 0 * x_um]), np.full(100, 0.1))], 500e3, fail, top_v=0.1
        )
    assert not rig.shared["bench"].galvos_tripped


def test_a_step_between_two_blocks_is_stopped_before_it_plays(rig):
    pieces = [Piece(np.full((2, 100), at_um), np.full(100, 0.1)) for at_um in (0.0, 50.0)]
    with pytest.raises(LimitError, match="galvo_v_per_s"):
        rig.guard.play(pieces, 500e3, lambda *_: None, top_v=0.1)
    assert not rig.shared["bench"].galvos_tripped


def test_the_shutter_closes_before_any_other_call_that_might_hang(rig, monkeypatch):
    bench, seen = rig.shared["bench"], []
    for device, name in ((rig.daq, "halt"), (rig.aom, "blank"), (rig.galvos, "park")):
        monkeypatch.setattr(device, name, lambda: seen.append(bench.shutter_open))
    with pytest.raises(DeviceError, match="unplugged"):
        scan(rig, fail)
    assert seen == [False] * 3


def test_a_step_that_fails_once_is_repeated_and_reported(rig, monkeypatch):
    shutter = rig.guard._shutter

    def fail_once(is_open):
        monkeypatch.undo()
        fail()

    shutter.set_open(True)
    monkeypatch.setattr(shutter, "set_open", fail_once)
    with pytest.raises(DeviceError, match=r"^While.*close the shutter \(unplugged\).*beam is dark"):
        rig.guard.ensure_dark()
    assert rig.shared["bench"].is_dark
    assert rig.guard.doubt is None


def test_a_stopped_rig_opens_no_shutter(rig, monkeypatch):
    rig.stop.set()
    with monkeypatch.context() as patch:
        patch.setattr(rig.guard._shutter, "set_open", fail)
        with pytest.raises(Cancelled):
            scan(rig, fail)


def test_a_steady_drive_opens_the_shutter_only_when_asked(rig):
    bench = rig.shared["bench"]
    with rig.guard.steady(0.3):
        assert (bench.shutter_open, bench.held_v[2]) == (False, 0.3)
    with rig.guard.steady(0.3, open_shutter=True):
        assert bench.shutter_open
    assert (bench.shutter_open, bench.held_v[2]) == (False, 0)


def test_ctrl_c_in_the_middle_of_darkening_finishes_it_first(rig, monkeypatch):
    def interrupted(is_open):
        monkeypatch.undo()
        raise KeyboardInterrupt

    rig.guard._shutter.set_open(True)
    monkeypatch.setattr(rig.guard._shutter, "set_open", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rig.guard.ensure_dark()
    assert rig.shared["bench"].is_dark


def test_a_failed_close_is_remembered_at_once(rig, monkeypatch):
    seen = []
    with monkeypatch.context() as patch:
        patch.setattr(rig.guard._shutter, "set_open", fail)
        patch.setattr(rig.daq, "halt", lambda: seen.append(rig.guard.doubt))
        with pytest.raises(DeviceError):
            rig.guard.ensure_dark()
    assert seen[0] == "Could not close the shutter (unplugged)."
