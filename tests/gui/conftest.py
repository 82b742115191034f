import gc
import os
import shutil

import pytest
from qtpy.QtCore import QEvent

import csa_scope
from csa_scope.gui.widgets import theme
from csa_scope.gui.window import Window
from gui_support import User, hurried

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")


@pytest.fixture(scope="session")
def calibrations(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrations")
    with csa_scope.Microscope("simulated", calibrations=folder) as scope:
        scope.calibrate("phase")
        scope.calibrate("saturation")
    return folder


@pytest.fixture(scope="module", autouse=True)
def swept(qapp):
    """What closed windows leave must not be collected on a later test's threads."""
    yield
    qapp.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    gc.collect()


@pytest.fixture
def start(qtbot, qapp, tmp_path):
    """Opens a window, as `csa-scope gui` does, and gives back the user in front of it."""
    if not qapp.styleSheet():
        theme.apply(qapp)
    windows = []

    def open_window(rig=None, calibrations=None):
        if calibrations:
            calibrations = shutil.copytree(calibrations, tmp_path / "own", dirs_exist_ok=True)
        windows.append(window := Window(rig or hurried(), calibrations))
        window.resize(1366, 700)
        window.show()
        user = User(qtbot, window)
        user.wait_idle()
        window.acquire.folder.setText(str(tmp_path / "runs"))
        return user

    yield open_window
    for window in windows:
        window.close_for_good()
        window.deleteLater()


@pytest.fixture
def user(start, calibrations):
    return start(calibrations=calibrations)
