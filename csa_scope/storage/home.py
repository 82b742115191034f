"""The folder for what csa-scope keeps between one start and the next."""

import os
from pathlib import Path

import platformdirs


def home_folder() -> Path:
    """Get the folder of the calibrations, the log and the window's settings.

    The environment variable `CSA_SCOPE_HOME` moves it.
    """
    return Path(os.environ.get("CSA_SCOPE_HOME") or platformdirs.user_data_dir("csa-scope", False))
