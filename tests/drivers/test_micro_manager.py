import subprocess
import sys
from pathlib import Path

import pytest

from csa_scope import DeviceError, InputError, Microscope
from csa_simulators.emulators.rig import emulate
from support import MICRO_MANAGER, ni_rig, quick_plan, whole_ni_rig


def test_its_shutter_gates_an_acquisition():
    with emulate(ni_rig(shutter=MICRO_MANAGER)) as emulated, Microscope(emulated.config) as scope:
        assert emulated.bench.is_dark  # the demo configuration starts with it open
        assert scope.acquire(quick_plan(64), "run").stack().max() > 0.1
        assert emulated.bench.is_dark


def test_a_refused_move_is_an_error_not_a_log_line():
    with (
        emulate(whole_ni_rig(limits={"focus_um": None})) as emulated,
        Microscope(emulated.config) as scope,
    ):
        with pytest.raises(DeviceError, match="out of range"):
            scope.move_focus(1e6)
        with pytest.raises(InputError, match="finite"):
            scope.move_stage(float("nan"), 0)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"device": "Camera"}, "one of: XY"),
        ({"config": "absent.cfg"}, "no Micro-Manager configuration"),
        ({"config": "other.cfg"}, "could not load"),
    ],
)
def test_a_bad_configuration_is_explained(options, phrase):
    Path("other.cfg").write_text("Device,Stage,NoSuchAdapter,Stage\n")
    with emulate(ni_rig(stage=MICRO_MANAGER, folder=Path.cwd())) as emulated:
        stage = emulated.config.stage.replace(options=emulated.config.stage.options | options)
        with pytest.raises(DeviceError, match=phrase):
            Microscope(emulated.config.replace(stage=stage))


def test_importing_the_library_leaves_logging_as_it_was(monkeypatch):
    monkeypatch.setenv("PYMM_LOG_FILE", "library.log")
    code = (
        "import logging, csa_drivers.micro_manager as m; m.import_library();"
        "print(logging.root.level, logging.getLogger('pymmcore-plus').handlers)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "30 []"


def test_the_devices_have_settled_before_the_next_step():
    slow = MICRO_MANAGER | {"options": {"config": "rig.cfg", "settle_ms": 40}}
    rig = ni_rig(shutter=slow, stage=slow, focus=slow, simulation={"positioner_lag_s": 0.03})
    with emulate(rig) as emulated, Microscope(emulated.config) as scope:
        bench, cards = emulated.bench, emulated.cards
        scope._rig.stage.move_to_um(3, 0)
        cards.catch_up()
        assert bench._stage_um[0] == pytest.approx(3, abs=0.02)
        scope._rig.focus.move_to_um(2)
        cards.catch_up()
        assert bench.defocus_um == 2
        for wanted in (True, False):
            scope._rig.guard._shutter.set_open(wanted)
            cards.catch_up()
            assert bench.shutter_open == wanted
