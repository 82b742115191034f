"""The plug-in in napari's own model of a viewer, which needs no OpenGL."""

import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import csa_scope
from csa_scope.analysis import relative_error
from support import ALPHAS, STEADY, quick_plan, rig_with, saturated_stack

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]


@pytest.fixture
def viewer(tmp_path, monkeypatch):
    monkeypatch.setenv("NAPARI_CONFIG", str(tmp_path / "napari.yaml"))
    pytest.importorskip("napari.plugins")._initialize_plugins()
    return pytest.importorskip("napari.components").ViewerModel()


@pytest.fixture
def widget(viewer, qtbot):
    from csa_scope.napari_plugin.widget import ReconstructWidget

    qtbot.addWidget(widget := ReconstructWidget(viewer))
    yield widget
    widget._worker.close()


def solve(widget, qtbot):
    widget.start.click()
    qtbot.waitUntil(widget.start.isEnabled, timeout=60_000)
    return widget.status.text()


def test_the_manifest_validates():
    pytest.importorskip("npe2")
    command = [sys.executable, "-m", "npe2", "validate", "csa-scope", "--imports"]
    assert "valid!" in subprocess.check_output(command, text=True)


def test_a_run_opens_to_scale_and_is_solved_again(viewer, widget, demo, qtbot):
    raw, result = viewer.open(str(demo.run.path), plugin="csa-scope")
    assert raw.axis_labels == ("level", "Y", "X")
    assert raw.scale[1:] == pytest.approx([demo.run.info.pixel_nm / 1e3] * 2)
    assert np.allclose(np.asarray(raw.data), demo.run.stack())
    assert np.array_equal(np.asarray(result.data), demo.run.result())
    assert "The model explains the data" in solve(widget, qtbot)
    assert relative_error(viewer.layers[-1].data, demo.run.result()) < 0.01
    assert np.array_equal(viewer.layers[-1].scale, result.scale)


def test_any_layer_is_reconstructed_or_cancelled_or_refused(viewer, widget, qtbot):
    frames, _, truth = saturated_stack()
    viewer.add_image(frames, scale=(1, 0.06, 0.06), units="µm")
    widget.fields["alphas"].setText(", ".join(map(str, ALPHAS)))
    assert "“NA”" in solve(widget, qtbot)
    widget.fields["na"].setText("0.8")
    widget.fields["wavelength_nm"].setText("1035")
    widget.start.click()
    widget.cancel.click()
    qtbot.waitUntil(widget.start.isEnabled, timeout=60_000)
    assert (widget.status.text(), len(viewer.layers)) == ("Cancelled.", 1)
    assert "Resolution" in solve(widget, qtbot)
    assert relative_error(viewer.layers[-1].data, truth) < 0.2


def test_channels_open_in_their_own_colours_and_are_added(viewer):
    tube = {"polarity": "negative", "range_v": 2.0, "bandwidth_hz": 250e3}
    with csa_scope.Microscope(rig_with(detectors=[tube | {"name": n} for n in "AB"])) as scope:
        run = scope.acquire(quick_plan(), "run")
    pixels = np.random.default_rng(0).random((3, 2, 8, 8), np.float32)
    names = {"axes": "TCYX", "Channel": {"Name": ["GFP", "RFP"]}}
    tifffile.imwrite("dyes.ome.tif", pixels, metadata=names)
    tifffile.imwrite("levels.ome.tif", pixels, metadata={"axes": "TCYX"})
    for path, second in (("run", run.stack(channel=2)), ("dyes.ome.tif", pixels[:, 1])):
        layers = viewer.open(path, plugin="csa-scope")
        looks = [(layer.colormap.name, layer.blending, layer.visible) for layer in layers]
        assert looks == [("green", "additive", True), ("magenta", "additive", True)]
        assert np.allclose(np.asarray(layers[1].data), second)
    (levels,) = viewer.open("levels.ome.tif", plugin="csa-scope")
    assert levels.data.shape == pixels.shape


@pytest.mark.parametrize("stage_axes", ["x, y", "-y, x"])
def test_each_step_opens_on_the_part_of_the_overview_that_it_shows(viewer, widget, stage_axes):
    scan = {"size_px": (40, 56), "pixel_nm": 120, "rotation_deg": 30}
    steps = [
        quick_plan(name="overview", powers_mw=[10], scan={"size_px": 96, "pixel_nm": 200}),
        quick_plan(name="turned", centre_um=(3, -2), scan=scan, timepoints=2),
    ]
    with csa_scope.Microscope(rig_with(simulation=STEADY, stage={"axes": stage_axes})) as scope:
        scope.acquire(iter(steps), "run")
    overview, turned = viewer.open("run", plugin="csa-scope")
    assert overview.axis_labels == ("T", "Y", "X")  # so it stays in view at every level
    at = [
        overview.world_to_data(turned.data_to_world((0, 0, *pixel))[1:])[1:]
        for pixel in np.ndindex(40, 56)
    ]
    under = ndimage.map_coordinates(np.asarray(overview.data[0]), np.transpose(at), order=1)
    assert np.corrcoef(under, np.asarray(turned.data[0, 0]).ravel())[0, 1] > 0.9
    widget._request(turned)
    solved = viewer.add_image(np.zeros((40, 56)), **widget._placed)
    assert solved.data_to_world((39, 55)) == pytest.approx(turned.data_to_world((0, 0, 39, 55))[2:])
