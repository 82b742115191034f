import subprocess
import sys
from pathlib import Path

import pytest

from csa_scope import CsaError, DeviceError, InputError, LimitError, Microscope
from csa_simulators.emulators.rig import emulate
from support import MICRO_MANAGER, devices_of, ni_rig, quick_plan, whole_ni_rig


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


def with_accessory(shutter="", **options):
    def section(**more):
        return MICRO_MANAGER | {"options": MICRO_MANAGER["options"] | more}

    return whole_ni_rig(shutter=section(device=shutter), devices={"extra": section(**options)})


def test_presets_and_numbers_are_set_and_read_back():
    config = with_accessory(device="Camera", groups=["LightPath"])
    with emulate(config) as emulated, devices_of(emulated.config) as rig:
        choices = rig.device.choices()
        assert (choices["Binning"], choices["Exposure"]) == ((1, 2, 4, 8), ())
        assert "CameraName" not in choices
        wanted = {"LightPath": "Camera-left", "Binning": 2, "Exposure": 12.5}
        for setting, value in wanted.items():
            rig.device.set(setting, value)
        assert wanted.items() <= rig.device.state().items()
        with pytest.raises(DeviceError, match="when set to '1 ms'"):
            rig.device.set("Exposure", "1 ms")
        with pytest.raises(DeviceError, match="Attic"):
            rig.device.set("LightPath", "Attic")
        emulated.faults.lost.add("micro-manager")
        with pytest.raises(DeviceError, match="could not set Binning"):
            rig.device.set("Binning", 1)
        emulated.faults.lost.clear()


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        *(
            ({"device": label}, f"would reach '{label}'")
            for label in ("White Light Shutter", "XY", "Z", "Autofocus", "DHub", "Core")
        ),
        ({"groups": ["Channel"]}, "Channel = Cy5 would reach 'Core'"),
        ({"shutter": "LED Shutter", "device": "LED"}, "would reach 'LED'"),
        ({"shutter": "LED Shutter", "groups": ["Channel-Multiband"]}, "would reach 'LED'"),
        ({}, "options.device to one of: DHub"),
        ({"groups": ["Absent"]}, "some of: Camera"),
    ],
)
def test_a_further_device_is_never_the_shutter_the_stage_or_the_focus(options, phrase):
    with emulate(with_accessory(**options)) as emulated, pytest.raises(CsaError, match=phrase):
        devices_of(emulated.config).__enter__()


def test_neither_a_utility_nor_a_second_configuration_leads_to_the_shutter():
    with emulate(with_accessory(device="Multi")) as emulated:
        config, demo = emulated.config.model_dump(), emulated.config.stage.options["config"]
        start, more = "Property,Core,Initialize,1", "Device,Multi,Utilities,Multi Shutter\n"
        Path("multi.cfg").write_text(Path(demo).read_text().replace(start, more + start))
        config["devices"]["extra"]["options"]["config"] = path = str(Path("multi.cfg").resolve())
        with pytest.raises(DeviceError, match=r"'extra' could not open.*the same configuration"):
            devices_of(type(emulated.config).parse(config, "rig")).__enter__()
        for kind in ("shutter", "stage", "focus"):
            config[kind]["options"]["config"] = path
        with devices_of(type(emulated.config).parse(config, "rig")) as rig:
            rig.device.set("Physical Shutter 1", "LED Shutter")
            with pytest.raises(LimitError, match="would reach 'White Light Shutter'"):
                rig.device.set("Physical Shutter 2", "White Light Shutter")
            rig.device._mmc.setProperty("Multi", "Physical Shutter 2", "White Light Shutter")
            with pytest.raises(LimitError, match="would reach 'White Light Shutter'"):
                rig.device.set("State", 1)
            assert emulated.bench.is_dark
