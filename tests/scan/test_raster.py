import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from csa_scope import LimitError, Scan
from csa_scope.hardware.rig import Rig
from csa_scope.scan.pixels import FrameBuilder
from support import rig_with


@pytest.fixture(scope="module")
def galvos():
    rig = Rig(rig_with(galvos={"um_per_v": (40, -50), "park_um": (20, -30)}))
    yield rig.galvos
    rig.close()


def play(raster, drives=(0.3, 0.5)):
    pieces = list(raster.program(drives, 0.0, (20, -30)))
    return pieces, np.hstack([p.xy_um for p in pieces]), np.hstack([p.aom_v for p in pieces])


scans = st.builds(
    Scan,
    size_px=st.tuples(st.integers(1, 24), st.integers(1, 200)),
    pixel_nm=st.floats(5, 1500),
    dwell_us=st.floats(2, 40),
    offset_um=st.tuples(st.floats(-190, 190), st.floats(-190, 190)),
    rotation_deg=st.floats(-180, 180),
    two_way=st.booleans(),
)


@given(scan=scans)
def test_every_sample_of_an_accepted_scan_is_within_the_limits(galvos, scan):
    try:
        raster = galvos.raster(scan, 150, 4)
    except LimitError:
        assume(False)
    _, xy_um, _ = play(raster)
    volts = np.pad(xy_um, ((0, 0), (2, 2)), mode="edge") / [[40], [-50]]
    assert np.abs(volts).max() <= 5
    assert np.abs(np.diff(volts)).max() * raster.rate_hz <= 3000
    assert np.abs(np.diff(volts, 2)).max() * raster.rate_hz**2 <= 2e7
    assert xy_um[:, [0, -1]].T.tolist() == [[20, -30], [20, -30]]


@given(scan=scans)
def test_pixels_come_from_where_they_should(galvos, scan):
    """Detectors that report the lagging focus's x and y must image the requested grid."""
    scan = scan.replace(offset_um=(3, -2), pixel_nm=scan.pixel_nm / 10, dwell_us=4)
    raster = galvos.raster(scan, 150, 4)
    pieces, xy_um, _ = play(raster, [0.3])
    seen = np.roll(xy_um, round(150e-6 * raster.rate_hz), axis=1)
    builder = FrameBuilder(raster, [lambda samples: samples > 1e9] * 2)
    blocks = np.split(seen, np.cumsum([p.aom_v.size for p in pieces])[:-1], axis=1)
    (frame,) = [f for frames in map(builder.add, pieces, blocks) for f in frames]
    y, x = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in scan.size_px), indexing="ij")
    grid = (x + 1j * y) * scan.pixel_nm / 1e3 * np.exp(1j * np.radians(scan.rotation_deg))
    assert frame.values == pytest.approx(np.array([grid.real + 3, grid.imag - 2]), abs=1e-4)
    assert not frame.values.flags.writeable


@pytest.mark.parametrize("two_way", [False, True])
def test_the_beam_is_blanked_outside_the_imaged_part(galvos, two_way):
    raster = galvos.raster(Scan(size_px=(6, 10), pixel_nm=60, two_way=two_way), 150, 4)
    pieces, _, aom_v = play(raster)
    assert np.count_nonzero(aom_v) == 2 * 6 * (10 * 10 + 2)
    lines = pieces[1].aom_v.reshape(6, -1)
    assert (lines[:, raster.imaged] == 0.3).all()
    assert not lines[:, raster.imaged.stop :].any()


def test_zoom_divides_the_full_field(galvos):
    assert galvos.raster(Scan(size_px=100, zoom=10), 150, 4).pixel_um == pytest.approx(0.3)


def test_a_line_scan_keeps_the_slow_axis_still(galvos):
    pieces, *_ = play(galvos.raster(Scan(size_px=(1, 50), pixel_nm=60), 150, 4))
    assert not np.hstack([piece.xy_um[1] for piece in pieces[1:-1]]).any()


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"offset_um": (199, 0)}, "limits.galvo_v"),
        ({"offset_um": (1e300, 0)}, "limits.galvo_v"),
        ({"pixel_nm": 2000}, "limits.galvo_v"),
        ({"pixel_nm": 1000, "dwell_us": 2}, "dwell of at least 8.5"),
        ({"dwell_us": 1}, "shorter than one sample"),
        ({"dwell_us": 1e6}, "Shorten the dwell"),
    ],
)
def test_a_scan_past_a_limit_is_refused(galvos, changes, phrase):
    with pytest.raises(LimitError, match=phrase):
        galvos.raster(Scan(**{"pixel_nm": 60} | changes), 150, 4)
