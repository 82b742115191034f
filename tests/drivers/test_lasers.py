import pytest

from csa_scope import DeviceError
from csa_simulators.emulators.rig import emulate
from support import devices_of, open_ni_rig

each = pytest.mark.parametrize("driver", ["chameleon", "maitai", "insight"])


def impatient(emulated, **changes):
    laser = emulated.config.laser
    options = laser.options | {"timeout_s": 0.2}
    return devices_of(emulated.config.replace(laser=laser.replace(options=options, **changes)))


@each
def test_nothing_but_the_wavelength_is_ever_changed(driver):
    with emulate(open_ni_rig(driver)) as emulated:
        emulated.laser.console.watchdog_s = 3
        with devices_of(emulated.config) as rig:
            rig.laser.tune(920)
            emulated.faults.arm(0)  # so that it connects afresh
            rig.laser.state()
            warnings = rig.laser.warnings
        assert emulated.faults.fired.startswith("laser")
    orders = {line for line in emulated.laser.heard if "?" not in line and line[:6] != "PRINT "}
    if driver == "chameleon":
        assert orders == {"ECHO=0", "PROMPT=0", "WAVELENGTH=920"}
    else:
        assert orders == {"WAVELENGTH 920"}
        assert "turns it off after 3 s" in warnings[0]


@each
def test_a_late_reply_is_never_taken_for_the_next(driver):
    with emulate(open_ni_rig(driver)) as emulated, impatient(emulated) as rig:
        before = rig.laser.state()
        emulated.laser.late_replies = 1
        assert rig.laser.state() == rig.laser.state() == before
        assert (rig.laser.range_nm[0], rig.laser.warnings) == (680, [])
        emulated.laser.close()
        with pytest.raises(DeviceError, match=r"The laser at .* does not answer"):
            rig.laser.state()


@pytest.mark.parametrize(
    ("real", "named", "phrase"),
    [("maitai", "insight", "Physics,MaiTai"), ("chameleon", "maitai", "not the kind of laser")],
)
def test_the_wrong_make_is_recognised(real, named, phrase):
    with emulate(open_ni_rig(real)) as emulated, pytest.raises(DeviceError, match=phrase):
        impatient(emulated, driver=named).__enter__()
