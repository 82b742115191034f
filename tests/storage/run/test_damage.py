"""One file of a finished run is cut, removed or swapped. No reader may then give wrong data."""

import json
import random
import shutil
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import tifffile

import csa_scope
from csa_scope import CsaError, InputError, open_run
from csa_scope.analysis import relative_error
from support import ROOT, STEADY, quick_plan, rig_with

RIG = rig_with(simulation=STEADY | {"brightness_hz": 9e8})
TILES = {"grid_plan": {"rows": 1, "columns": 2, "overlap": 40}}
PLAN = quick_plan(powers_mw=(10, 45), timepoints=2, sequence=TILES, p_sat_mw=20, psf="modelled")
JOURNAL = Path("run/frames.jsonl")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """Two runs of one plan, each with clipped pixels and with all its results."""
    folder, runs = tmp_path_factory.mktemp("whole"), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CSA_SCOPE_HOME", str(folder))
        patch.setenv("CSA_SCOPE_LOCKS", str(folder))
        with csa_scope.Microscope(RIG, calibrations=folder / "calibrations") as scope:
            runs = [scope.acquire(PLAN, folder / name) for name in ("one", "other")]
    for run in runs:
        run.frame, run.clipped = cache(run.frame), cache(run.clipped)
        assert run.entry(1).clipped_px
        for index in csa_scope.list_stacks(run):
            result = solve(run, index.timepoint, index.position)
            csa_scope.keep_result(run, result)
            run.evidence_path(index).write_text(json.dumps(result.summary()))
    return runs


@pytest.fixture
def run(whole):
    return open_run(shutil.copytree(whole[0].path, "run"))


def solve(run, timepoint, position):
    return csa_scope.reconstruct(run, timepoint=timepoint, position=position, evidence=False)


def files_in(folder):
    return sorted(path for path in Path(folder).rglob("*") if path.is_file())


def cut(path, share=0.5):
    data = Path(path).read_bytes()
    Path(path).write_bytes(data[: int(share * len(data))])


def swap(one, other):
    data = one.read_bytes()
    one.write_bytes(other.read_bytes())
    other.write_bytes(data)


def keep_lines(count):
    JOURNAL.write_bytes(b"".join(JOURNAL.read_bytes().splitlines(keepends=True)[:count]))


def damage(seed, other):
    """Each kind of file meets each kind of damage once in 28 seeds."""
    chance, files = random.Random(seed), files_in("run")
    kinds = [
        "run.json",
        "*.jsonl",
        "zarr.json",
        "0/c/*/*/*/*/*",
        "c/*/*/*/*/*/*",
        "*.tif",
        "t*.json",
    ]
    alike = [file for file in files if file.match(kinds[seed % 7])]
    file, how = chance.choice(alike), seed // 7 % 4
    if how == 0:
        cut(file, chance.random())
    elif how == 1:
        file.unlink()
    elif how == 2:
        partners = alike if alike[1:] and chance.random() < 0.7 else files
        swap(file, chance.choice([partner for partner in partners if partner != file]))
    else:
        shutil.copy(other.path / file.relative_to("run"), file)


def right_or_named(read, expected, same=np.array_equal):
    try:
        found = read()
    except CsaError as error:
        found = error
    if isinstance(found, CsaError):
        assert any(name in str(found) for name in ("run.json", ".jsonl", ".zarr", ".ome.tif"))
    else:
        assert same(found, expected)


def is_close(found, expected):
    """A result starts from that of the time point before, so it moves a little without that."""
    return relative_error(found, expected) < 0.01


def planes_in(path):
    with tifffile.TiffFile(path) as tiff:
        return [page.asarray().tobytes() for page in tiff.pages]


@cache
def described(run):
    return csa_scope.describe(run.path)


def check_frames(good):
    """Returns the damaged run, if it opens and is not cut short."""
    right_or_named(lambda: open_run("run").info.started_at, good.info.started_at)
    try:
        run = open_run("run")
    except InputError:
        return None
    for n in range(run.frames_done):
        right_or_named(lambda n=n: run.entry(n), good.entry(n), lambda a, b: a == b)
        right_or_named(lambda n=n: run.frame(n), good.frame(n))
        right_or_named(lambda n=n: run.clipped(n), good.clipped(n))
    for index in csa_scope.list_stacks(run):
        right_or_named(lambda index=index: run.result(*index), good.result(*index))
    frames = {good.frame(n).tobytes() for n in range(run.frames_done)}
    if frames:
        right_or_named(lambda: csa_scope.export(run, "raw.tif") or {*planes_in("raw.tif")}, frames)
    if run.frames_done < good.frames_done:
        found = csa_scope.describe("run")
        assert (found["status"], found["frames_done"]) == ("interrupted", run.frames_done)
        assert "frames.jsonl is cut short" in found["message"]
        return None
    right_or_named(lambda: csa_scope.describe("run"), described(good))
    return run


def check_resume(good):
    """Every frame that is still somewhere in the folder stays there."""

    def held():
        data = b"".join(file.read_bytes() for file in files_in("run"))
        return [good.frame(n).tobytes() in data for n in range(good.frames_done)]

    before, resumed = held(), None
    calibrations = good.path.with_name("calibrations")
    with csa_scope.Microscope(RIG, calibrations=calibrations) as scope, suppress(InputError):
        resumed = scope.resume("run", reconstruct=False)
    assert held() == before
    if resumed:
        first = resumed.info.resumptions[0].first_frame
        for n in range(first):
            right_or_named(lambda n=n: resumed.frame(n), good.frame(n))
        assert all(resumed.frame(n).std() > 0 for n in range(first, good.frames_done))


@pytest.mark.parametrize("seed", range(28))
def test_a_damaged_run_gives_the_right_frames_or_names_the_damage(run, whole, seed):
    damage(seed, whole[1])
    check_frames(whole[0])


@pytest.fixture(scope="module")
def mosaic(whole, tmp_path_factory):
    if not (find_spec("multiview_stitcher") and find_spec("napari")):
        pytest.skip("needs the stitch and napari extras")
    return csa_scope.stitch(whole[0], tmp_path_factory.mktemp("mosaic"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("seed", range(28, 56))
def test_every_reader_gives_the_right_data_or_names_the_damage(run, whole, mosaic, seed):
    from csa_scope.napari_plugin.reader import read

    good = whole[0]
    damage(seed, whole[1])
    if check_frames(good):
        for number, (layer, *_) in enumerate(read(str(good.path))):

            def shown(number=number):
                layers = read("run")
                return np.asarray(layers[number][0]) if layers[number:] else 0

            right_or_named(shown, np.asarray(layer), lambda a, b: np.all((a == b) | (a == 0)))
        for t, p in np.ndindex(2, 2):
            right_or_named(lambda t=t, p=p: solve("run", t, p).image, good.result(t, p), is_close)
        outcome = csa_scope.batch(["run"], workers=1)
        assert all(".zarr" in why for why in outcome.failed.values())
        for path in outcome.done + outcome.skipped:
            assert is_close(tifffile.imread(path), tifffile.imread(good.path / "csa" / path.name))
        stitched = tifffile.imread(mosaic.result)
        right_or_named(lambda: tifffile.imread(csa_scope.stitch("run").result), stitched, is_close)


@pytest.mark.parametrize(
    "seed", [n if n % 9 == 1 else pytest.param(n, marks=pytest.mark.slow) for n in range(28)]
)
def test_a_resume_of_a_damaged_run_loses_no_frame(run, whole, seed):
    keep_lines(7 - seed % 6)  # so that there is something to resume
    damage(seed, whole[1])
    check_resume(whole[0])


def test_a_resume_after_a_cut_journal_keeps_the_old_frames_and_drops_their_results(run, whole):
    keep_lines(3)
    cut("run/raw/p001.ome.zarr/0/c/1/1/0/0/0")  # the last frame, as half a copy leaves it
    with csa_scope.Microscope(RIG) as scope:
        run = scope.resume("run", reconstruct=False)
    old, kept = (
        [whole[0].frame(n).tobytes() for n in range(8)],
        planes_in("run/unfinished-1.ome.tif"),
    )
    assert kept[:-1] == old[2:-1]
    assert kept[-1] == old[-1][:2048] + np.full(512, np.nan, np.float32).tobytes()
    assert [run.frame(n).tobytes() == old[n] for n in range(8)] == [True] * 2 + [False] * 6
    assert "scanned again" in run.info.warnings[-1]
    assert [path.name for path in Path("run/csa").glob("*.tif")] == ["t00000_p000.ome.tif"]
    shutil.copy("run/unfinished-1/csa/t00000_p001.ome.tif", "run/csa")
    with pytest.raises(InputError, match="made from other frames"):
        run.result(0, 1)
    with pytest.raises(InputError, match="other frames"):
        csa_scope.keep_result(run, solve(whole[0], 0, 1))
    csa_scope.keep_result(run, again := solve(run, 0, 1))
    assert np.array_equal(run.result(0, 1), again.image)


@pytest.mark.parametrize(
    "lost", ["raw/p000.ome.zarr/0/zarr.json", "raw/p000.ome.zarr/0/c/0/0/0/0/0"]
)
def test_a_run_that_lacks_a_finished_frame_is_not_resumed(run, lost):
    keep_lines(6)
    Path("run", lost).unlink()
    before = {path: path.read_bytes() for path in files_in("run")}
    with csa_scope.Microscope(RIG) as scope, pytest.raises(InputError, match=r"p000\.ome\.zarr"):
        scope.resume("run")
    assert {path: path.read_bytes() for path in files_in("run")} == before


def test_another_file_in_the_journals_place_is_not_taken_for_a_torn_line(run):
    JOURNAL.write_bytes(b"II*\0 and no newline")
    with pytest.raises(InputError, match="is not a journal"):
        open_run("run")


def test_lost_marks_are_not_read_as_nothing_clipped(run):
    shutil.rmtree("run/clipped.zarr/c")
    with pytest.raises(InputError, match=r"clipped\.zarr is damaged"):
        run.clipped(1)


@pytest.mark.slow
def test_a_batch_makes_a_cut_result_again(run):
    for out in (None, "out"):
        first = csa_scope.batch(["run"], out=out, workers=1)
        path = (first.done + first.skipped)[0]
        image = tifffile.imread(path)
        cut(path, 0.99)
        again = csa_scope.batch(["run"], out=out, workers=1)
        assert (again.done, len(again.skipped)) == ([path], 3)
        assert any(f"{path.name}.damaged" in text for text in again.warnings)
        assert is_close(tifffile.imread(path), image)


@pytest.mark.parametrize(
    "change",
    [{"dark": []}, {"dark": [1e308, 0]}, {"clipped_px": 3}, b"\xff", b"[" * 9999],
    ids=lambda change: str(change)[:20],
)
def test_a_line_without_a_checksum_must_still_make_sense(change):
    shutil.copytree(ROOT / "tests/released/format-1/single", "run")
    first, second = JOURNAL.read_bytes().splitlines(keepends=True)
    line = change if isinstance(change, bytes) else json.dumps(json.loads(first) | change).encode()
    JOURNAL.write_bytes(line + b"\n" + second)
    with pytest.raises(InputError, match=r"frames\.jsonl"):
        csa_scope.reconstruct("run", evidence=False)
