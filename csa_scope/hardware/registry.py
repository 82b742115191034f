"""Finding drivers by name."""

from collections.abc import Iterator
from functools import cache
from importlib.metadata import EntryPoints, entry_points
from pathlib import Path
from typing import Any

from csa_scope.errors import InputError
from csa_scope.hardware.protocols import Card
from csa_scope.hardware.rig_file import DetectorSection, DeviceSection, RigConfig
from csa_scope.settings import Frozen, find_file, read_toml

BEAM_PATH = ("daq", "shutter", "aom", "galvos", "detector")
"""The kinds of device without which nothing can be scanned."""


def device_sections(rig: RigConfig) -> Iterator[tuple[str, int, DeviceSection]]:
    """Kind, index and section of each device, in the order in which they are opened."""
    yield from ((kind, 0, section) for kind, section in rig if isinstance(section, DeviceSection))
    for index, detector in enumerate(rig.detectors):
        yield "detector", index, detector
    for index, section in enumerate(rig.devices.values()):
        yield "device", index, section


@cache
def _scanned(kind: str) -> EntryPoints:
    return entry_points(group=f"csa_scope.{kind}")


def _installed(kind: str, wanted: str) -> EntryPoints:
    """The search is slow, so it is repeated only for a driver that may have been added since."""
    if wanted not in _scanned(kind).names:
        _scanned.cache_clear()
    return _scanned(kind)


def find_cards() -> list[Card]:
    """List the NI cards that this computer's NI-DAQmx knows. The network is never searched."""
    cards: list[Card] = _installed("daq", "ni")["ni"].load().find_cards()
    return cards


def is_installed(kind: str, driver: str) -> bool:
    return driver in _installed(kind, driver).names


def find_driver(kind: str, section: DeviceSection) -> tuple[Any, Frozen]:
    """The driver class that a section names, and the section's options, validated."""
    installed = _installed(kind, section.driver)
    if section.driver not in installed.names:
        raise InputError(
            f"There is no {kind} driver '{section.driver}'. "
            f"Installed: {', '.join(sorted(installed.names)) or 'none'}."
        )
    driver = installed[section.driver].load()
    return driver, driver.Options.parse(section.options, f"Rig file, [{kind}.options]")


def require_kind_of_signal(driver: Any, section: DeviceSection) -> None:
    """A counter's samples must not be taken for volts, nor the other way round."""
    counts = getattr(driver, "counts_photons", None)
    if isinstance(section, DetectorSection) and counts not in (None, section.is_counter):
        raise InputError(
            f"Detector '{section.name}' needs counts_photons = {str(counts).lower()}, as its "
            f"driver '{section.driver}' says."
        )


def read_rig_file(rig: str | Path) -> RigConfig:
    """Read a rig file or a bundled rig. The drivers' options are not checked yet."""
    path = find_file(rig, "rig")
    values = {"name": path.stem, "folder": path.resolve().parent} | read_toml(path)[0]
    for detector in sections if isinstance(sections := values.get("detectors"), list) else ():
        name = detector.get("driver") if isinstance(detector, dict) else None
        if isinstance(name, str) and name != "counter" and is_installed("detector", name):
            driver = _installed("detector", name)[name].load()
            if getattr(driver, "counts_photons", False):
                detector.setdefault("counts_photons", True)
    return RigConfig.parse(values, f"Rig file {rig}")


def load_rig(rig: str | Path | RigConfig) -> RigConfig:
    """Read and check a rig file. No device is opened.

    Args:
        rig: A TOML file, or the name of a bundled rig such as "simulated".
    """
    config = rig if isinstance(rig, RigConfig) else read_rig_file(rig)
    for kind, _, section in device_sections(config):
        # A missing driver is reported when the rig is opened: a dry run does without it.
        if is_installed(kind, section.driver):
            find_driver(kind, section)
    return config
