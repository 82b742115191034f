import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import csa_scope
from csa_scope import InputError, deconvolve
from csa_scope.analysis import relative_error
from csa_scope.reconstruction.solver import tiles
from support import saturated_stack


@pytest.fixture(autouse=True)
def small_pilot(monkeypatch):
    monkeypatch.setattr(tiles, "PILOT_PIXELS", 160**2)


@pytest.mark.parametrize("clip", [False, True])
@pytest.mark.slow
def test_tiles_leave_no_seam(clip):
    frames, psfs, truth = saturated_stack(500, shifts=[(2, -1), (1, 0), (0, 0.5), (0, 0)])
    frames, truth = frames[:, :451], truth[:451]
    clipped = frames > np.percentile(frames, 99.99) if clip else None
    calls = []
    whole = deconvolve(frames, psfs, clipped=clipped, memory_gib=9)
    tiled = deconvolve(
        frames, psfs, clipped=clipped, memory_gib=0.024, progress=lambda *_: calls.append(0)
    )
    assert len(calls) >= 4
    assert np.linalg.norm(tiled.image - whole.image) < 0.01 * np.linalg.norm(whole.image)
    assert np.abs(tiled.image - whole.image)[8:-8, 8:-8].max() < 0.02 * whole.image.max()
    assert relative_error(tiled.image, truth) < 0.2


@pytest.mark.slow
def test_the_choices_and_the_evidence_come_from_where_the_sample_is():
    frames, psfs, _ = saturated_stack(330)
    frames[:, :, :150] = np.random.default_rng(0).poisson(1, (4, 330, 150))
    for name, values in (("stack.tif", frames), ("psfs.tif", psfs)):
        tifffile.imwrite(name, values, photometric="minisblack")
    imaging = csa_scope.Imaging(psfs="psfs.tif", pixel_nm=60)
    result = csa_scope.reconstruct("stack.tif", imaging, report="page.html")
    assert result.solution.window[1].start >= 130
    assert result.evidence.residuals.shape == (160, 160)
    with pytest.raises(InputError, match="Raise ‹memory_gib›"):
        deconvolve(frames, psfs, memory_gib=0.001)


@given(side=st.integers(200, 3000), count=st.integers(1, 6), margin=st.integers(4, 16))
def test_the_tiles_weights_sum_to_one(side, count, margin):
    total = np.zeros(side)
    for span, weights in tiles._spans(side, count, 2 * margin):
        assert span.start % 2 == 0
        total[span] += weights
    assert total == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("shape", [(2, 9, 4000), (2, 4000, 9), (2, 40, 170, 170)])
def test_the_pilot_lies_inside_any_field(shape):
    frames = np.random.default_rng(0).random(shape, np.float32)
    rows, columns = tiles.pilot_window(frames)
    assert frames[..., rows, columns].shape[-2:] == (
        rows.stop - rows.start,
        columns.stop - columns.start,
    )
