import sys
from importlib.util import find_spec

import numpy as np
import pytest
import tifffile

import csa_scope
from csa_scope.analysis import relative_error
from support import STEADY, bench_of, quick_plan, rig_with

SIDE = 128
needs_extra = pytest.mark.skipif(not find_spec("multiview_stitcher"), reason="no stitch extra")
pytestmark = pytest.mark.slow


def record(axes=((1, 0), (0, 1)), simulation=(), **plan):
    """A mosaic of 2 × 3 on a stage that misses, and each tile's true (y, x) in pixels."""
    faults = STEADY | {"stage_repeatability_um": 0.3} | dict(simulation)
    grid = {"grid_plan": {"rows": 2, "columns": 3, "overlap": 35}}
    with csa_scope.Microscope(rig_with(simulation=faults)) as scope:
        bench, lay = bench_of(scope), {}
        move = bench.move_stage

        def moving(*at_um):
            move(*np.dot(axes, at_um))
            lay[at_um] = bench._stage_um[::-1].copy()

        bench.move_stage = moving
        run = scope.acquire(quick_plan(SIDE, sequence=grid, **plan), "run")
    true_um = np.array([lay[at.x_um, at.y_um] for at in run.info.positions])
    return run, true_um * 1e3 / run.info.pixel_nm


def corners(mosaic):
    return np.array([(tile.y_px, tile.x_px) for tile in mosaic.tiles])


@needs_extra
@pytest.mark.parametrize(
    ("axes", "name"),
    [(((1, 0), (0, 1)), "x, y"), (((-1, 0), (0, 1)), "-x, y"), (((0, 1), (-1, 0)), "y, -x")],
)
def test_tiles_are_placed_however_the_stage_is_mounted(axes, name):
    run, true_px = record(axes)
    mosaic = csa_scope.stitch(run, raw_only=True)
    misses = corners(mosaic) - true_px
    assert np.abs(misses - misses.mean(axis=0)).max() < 0.5
    assert mosaic.stage_axes == name
    assert ["flipped or swapped" in text for text in mosaic.warnings] == [True] * (name != "x, y")
    y, x = corners(mosaic)[4].round().astype(int)
    image = tifffile.imread(mosaic.raw)[1, y : y + SIDE - 1, x : x + SIDE - 1]
    assert relative_error(image, run.stack(position=4)[1, :-1, :-1]) < 0.3


@needs_extra
def test_an_acquired_mosaic_ends_as_one_image_that_is_not_replaced_unasked(cli):
    run, _ = record(reconstruct=True, p_sat_mw=20, psf="modelled")
    before = tifffile.imread("run/mosaic_csa.ome.tif")
    found = csa_scope.describe("run/mosaic_raw.ome.tif")
    assert found["sizes"] == dict(zip("CYX", (2, *before.shape), strict=True))
    assert found["pixel_nm"] == pytest.approx(run.info.pixel_nm)
    assert cli("stitch", "run").refused("--overwrite")
    tile = cli("stitch", "run", "--out", "other", "--json").json["tiles"][1]
    assert np.array_equal(tifffile.imread("other/mosaic_csa.ome.tif"), before)
    y, x = round(tile["y_px"]), round(tile["x_px"])
    assert relative_error(before[y : y + SIDE, x : x + SIDE], run.result(position=1)) < 0.3
    raw, result, places = csa_scope.read_mosaic(run, csa_scope.StackIndex(position=1))
    assert np.array_equal(raw, tifffile.imread("run/mosaic_raw.ome.tif")[1], equal_nan=True)
    assert np.array_equal(result, before, equal_nan=True)
    assert (len(places), places[1]) == (6, (tile["y_px"], tile["x_px"]))


@needs_extra
def test_tiles_with_nothing_to_match_keep_their_stage_positions():
    run, _ = record(simulation={"sample": "sheet", "bleaching_per_s": 0})
    mosaic = csa_scope.stitch(run, raw_only=True)
    stage_px = np.array([(at.y_um, at.x_um) for at in run.info.positions]) * 1e3 / run.info.pixel_nm
    assert corners(mosaic) == pytest.approx(stage_px - stage_px.min(axis=0), abs=0.01)
    assert "keep their stage positions" in mosaic.warnings[0]


def test_what_cannot_be_stitched_says_why(cli, scope, monkeypatch):
    scope.acquire(quick_plan(), "single")
    assert cli("stitch", "single").refused("is no mosaic")
    scope.acquire(quick_plan(sequence={"grid_plan": {"rows": 1, "columns": 2}}), "tiles")
    monkeypatch.setitem(sys.modules, "multiview_stitcher", None)
    assert cli("stitch", "tiles").refused(".[stitch]")


@needs_extra
@pytest.mark.parametrize("axes", [((1, 0), (0, 1)), ((0, 1), (-1, 0))])
def test_a_place_on_the_overview_is_where_the_stage_finds_it(axes):
    run, _ = record(axes, {"stage_repeatability_um": 0})
    with pytest.raises(csa_scope.InputError, match="no mosaic"):
        csa_scope.read_overview(run.path)
    csa_scope.stitch(run, raw_only=True)
    image, field = csa_scope.read_overview(run.path)
    assert image.shape == field.shape
    at, tile = run.info.positions[4], run.stack(position=4)[1]
    row, column = np.round(np.subtract(field.pixel(at.x_um, at.y_um), (SIDE - 1) / 2)).astype(int)
    there = image[row + 20 : row + 100, column + 20 : column + 100]
    assert np.corrcoef(there.ravel(), tile[20:100, 20:100].ravel())[0, 1] > 0.95


@needs_extra
def test_each_of_two_grids_is_an_overview(scope):
    sequence = {"grid_plan": {"rows": 1, "columns": 2}, "stage_positions": [(0, 0), (100, 50)]}
    csa_scope.stitch(run := scope.acquire(quick_plan(64, sequence=sequence), "run"), raw_only=True)
    centres_um = [csa_scope.read_overview(run.path, series=n)[1].centre_um for n in (1, 2)]
    assert np.array(centres_um) == pytest.approx(np.array([(0, 0), (100, 50)]), abs=0.1)
