import subprocess
import sys

from support import ROOT


def run_example(name, *arguments):
    command = [sys.executable, ROOT / "examples" / name, *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def test_the_acquisition_script_runs_without_a_main_guard():
    assert "shape (128, 128)" in run_example("acquire.py")
