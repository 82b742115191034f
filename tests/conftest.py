import os
import threading

import pytest
from hypothesis import settings

import csa_scope
from csa_scope.cli.main import main
from csa_simulators.emulators.rig import emulate
from remembered import remember
from support import Outcome, ni_rig, wait_for

# For the two test processes, which start after this, and would otherwise fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def remembered():
    with pytest.MonkeyPatch.context() as monkeypatch:
        remember(monkeypatch)
        yield


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test has its own folder and calibrations, and must leave no thread behind."""
    monkeypatch.setenv("CSA_SCOPE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("CSA_SCOPE_LOCKS", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    yield
    wait_for(lambda: not [t for t in threading.enumerate() if t.name.startswith("csa-")], 10)


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return Outcome(ended.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def scope():
    with csa_scope.Microscope("simulated") as opened:
        yield opened


@pytest.fixture
def emulated():
    with emulate(ni_rig()) as rig:
        yield rig


@pytest.fixture
def ni_scope(emulated):
    with csa_scope.Microscope(emulated.config) as opened:
        yield opened


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    return csa_scope.run_demo(tmp_path_factory.mktemp("demo") / "run")
