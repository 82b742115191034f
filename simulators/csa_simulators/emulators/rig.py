"""A real rig file on emulated instruments, so that the real drivers run with no hardware."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import resources
from typing import Any
from unittest import mock

from csa_scope.hardware.rig_file import RigConfig
from csa_simulators.bench import Bench
from csa_simulators.emulators.faults import Faults
from csa_simulators.emulators.lasers import ChameleonConsole, InSightConsole, MaiTaiConsole
from csa_simulators.emulators.meters import NewportConsole, ThorlabsConsole
from csa_simulators.emulators.ni_cards import Cards
from csa_simulators.emulators.ni_driver import Interpreter
from csa_simulators.emulators.server import Server

_MM = "micro-manager"
_METERS = {"thorlabs": ThorlabsConsole, "newport": NewportConsole}
_LASERS = {"chameleon": ChameleonConsole, "maitai": MaiTaiConsole, "insight": InSightConsole}


@dataclass(frozen=True)
class Emulated:
    config: RigConfig
    """The rig, with its meter, laser and Micro-Manager pointed at the emulators."""
    bench: Bench
    cards: Cards
    meter: Server | None
    faults: Faults
    laser: Server | None = None


@contextmanager
def emulate(
    rig: RigConfig, model: str | dict[str, str] = "6363", realtime: bool = False
) -> Iterator[Emulated]:
    """Put the instruments of an NI rig file beneath `nidaqmx`, `pyvisa` and `pymmcore-plus`.

    Needs the package's `test` extra. `model` is that of all cards, or of each by its name: "6363",
    "6321", "6374", "usb-6366", "6110" or "6713".
    """
    values, bench, faults = rig.model_dump(), Bench(rig), Faults()
    names = {rig.daq.options[key].split("/")[0] for key in ("x", "aom")}
    cards = Cards(
        rig, bench, model if isinstance(model, dict) else dict.fromkeys(names, model), realtime
    )
    interpreter = Interpreter(cards, faults)

    with ExitStack() as cleanup:
        cleanup.enter_context(
            mock.patch("nidaqmx.utils._select_interpreter", lambda *_: interpreter)  # noqa: PT008 - a mock would keep every call
        )

        def serve(kind: str, consoles: Mapping[str, type]) -> Server | None:
            if not (values[kind] and (console := consoles.get(values[kind]["driver"]))):
                return None
            server = cleanup.enter_context(closing(Server(kind, console(cards), faults)))
            values[kind]["options"] |= {"resource": server.resource, "library": "@py"}
            return server

        meter, laser = serve("meter", _METERS), serve("laser", _LASERS)
        sections = [values[kind] for kind in ("stage", "focus", "shutter")]
        sections += values["devices"].values()
        if managed := [section for section in sections if section and section["driver"] == _MM]:
            folder = resources.files("mm_test_adapters") / "libs"
            demo = {"config": str(folder / "MMConfig_demo.cfg"), "adapters": str(folder)}
            for section in managed:
                section["options"] |= demo
            cleanup.enter_context(_micro_manager(cards, faults, rig.shutter.driver == _MM))
        yield Emulated(RigConfig.parse(values, rig.name), bench, cards, meter, faults, laser)


@contextmanager
def _micro_manager(cards: Cards, faults: Faults, has_shutter: bool) -> Iterator[None]:
    """Make the bench follow Micro-Manager's demo stage, focus and shutter."""
    level = logging.root.level
    with mock.patch.dict(os.environ, PYTEST_RUNNING="1"):  # its switch for opening no log file
        from pymmcore_plus import CMMCorePlus
    logging.root.setLevel(level)
    bench = cards.bench

    def follow_shutter(core: Any, *_: Any) -> None:
        if has_shutter:
            bench.set_shutter(real["getShutterOpen"](core))

    effects: dict[str, Callable[..., None] | None] = {
        "loadSystemConfiguration": follow_shutter,
        "setShutterOpen": follow_shutter,
        "setProperty": follow_shutter,
        "setXYPosition": lambda _, label, x_um, y_um: bench.move_stage(x_um, y_um),
        "setPosition": lambda _, label, z_um: bench.move_focus(z_um),
        **dict.fromkeys(("getXYPosition", "getPosition", "getShutterOpen", "waitForDevice")),
    }
    real = {name: getattr(CMMCorePlus, name) for name in effects}

    def wired(name: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            if faults.strikes(_MM, name):
                raise RuntimeError("Serial command failed. Is the device connected?")
            result = real[name](*arguments)
            if effect := effects[name]:
                with cards.lock:
                    cards.catch_up()
                    cards.after(bench.simulation.positioner_lag_s, partial(effect, *arguments))
            return result

        return call

    followed = type("FollowedCore", (CMMCorePlus,), {name: wired(name) for name in effects})
    with mock.patch("pymmcore_plus.CMMCorePlus", followed):
        yield
