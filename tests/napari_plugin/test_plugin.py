"""The plug-in in napari's own model of a viewer, which needs no OpenGL."""

import os
import subprocess
import sys

import numpy as np
import pytest

from csa_scope.analysis import relative_error
from support import ALPHAS, saturated_stack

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
