"""Control and reconstruction for computational saturated absorption (CSA) microscopy.

The names listed here, `csa_scope.analysis` and the device protocols in
`csa_scope.hardware.protocols` are the public API. Each name is imported on first use, so that a
program loads only the libraries it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from csa_scope.demo import run_demo
    from csa_scope.errors import (
        CalibrationError,
        Cancelled,
        CsaError,
        DeviceError,
        InputError,
        LimitError,
        StorageError,
        WorkerDied,
        WorkerError,
    )
    from csa_scope.hardware.registry import load_rig
    from csa_scope.jobs.batch import batch
    from csa_scope.jobs.in_run import keep_result
    from csa_scope.jobs.single import reconstruct
    from csa_scope.jobs.worker import Worker
    from csa_scope.reconstruction.inputs.imaging import Imaging
    from csa_scope.reconstruction.inputs.measurements import (
        fit_saturation,
        psf_from_beads,
        read_power_table,
    )
    from csa_scope.reconstruction.inputs.sources import list_stacks
    from csa_scope.reconstruction.methods.choice import Method
    from csa_scope.reconstruction.methods.deconvolve import deconvolve
    from csa_scope.reproduction.page import reproduce
    from csa_scope.scan.raster import Scan
    from csa_scope.sequencer.advice import Budget, advise
    from csa_scope.sequencer.doctor import doctor
    from csa_scope.sequencer.dry_run import dry_run
    from csa_scope.sequencer.estimate import estimate
    from csa_scope.sequencer.events import (
        Calibrated,
        FrameSaved,
        Notice,
        Preview,
        Progress,
        ResultSaved,
        StackSaved,
    )
    from csa_scope.sequencer.microscope import Microscope
    from csa_scope.sequencer.plan import Plan, load_plan
    from csa_scope.storage.calibrations import home_folder
    from csa_scope.storage.describe import describe
    from csa_scope.storage.export import export
    from csa_scope.storage.level_lists import read_levels
    from csa_scope.storage.run import open_run
    from csa_scope.storage.run_info import StackIndex

_MODULES = {
    "demo": ["run_demo"],
    "errors": [
        "CalibrationError",
        "Cancelled",
        "CsaError",
        "DeviceError",
        "InputError",
        "LimitError",
        "StorageError",
        "WorkerDied",
        "WorkerError",
    ],
    "hardware.registry": ["load_rig"],
    "jobs.batch": ["batch"],
    "jobs.in_run": ["keep_result"],
    "jobs.single": ["reconstruct"],
    "reconstruction.methods.deconvolve": ["deconvolve"],
    "reconstruction.inputs.imaging": ["Imaging"],
    "reconstruction.inputs.measurements": ["fit_saturation", "psf_from_beads", "read_power_table"],
    "reconstruction.methods.choice": ["Method"],
    "reconstruction.inputs.sources": ["list_stacks"],
    "jobs.worker": ["Worker"],
    "reproduction.page": ["reproduce"],
    "scan.raster": ["Scan"],
    "sequencer.advice": ["Budget", "advise"],
    "sequencer.doctor": ["doctor"],
    "sequencer.dry_run": ["dry_run"],
    "sequencer.estimate": ["estimate"],
    "sequencer.events": [
        "Calibrated",
        "FrameSaved",
        "Notice",
        "Preview",
        "Progress",
        "ResultSaved",
        "StackSaved",
    ],
    "sequencer.microscope": ["Microscope"],
    "sequencer.plan": ["Plan", "load_plan"],
    "storage.calibrations": ["home_folder"],
    "storage.describe": ["describe"],
    "storage.export": ["export"],
    "storage.level_lists": ["read_levels"],
    "storage.run": ["open_run"],
    "storage.run_info": ["StackIndex"],
}

__all__ = [
    "Budget",
    "Calibrated",
    "CalibrationError",
    "Cancelled",
    "CsaError",
    "DeviceError",
    "FrameSaved",
    "Imaging",
    "InputError",
    "LimitError",
    "Method",
    "Microscope",
    "Notice",
    "Plan",
    "Preview",
    "Progress",
    "ResultSaved",
    "Scan",
    "StackIndex",
    "StackSaved",
    "StorageError",
    "Worker",
    "WorkerDied",
    "WorkerError",
    "advise",
    "batch",
    "deconvolve",
    "describe",
    "doctor",
    "dry_run",
    "estimate",
    "export",
    "fit_saturation",
    "home_folder",
    "keep_result",
    "list_stacks",
    "load_plan",
    "load_rig",
    "open_run",
    "psf_from_beads",
    "read_levels",
    "read_power_table",
    "reconstruct",
    "reproduce",
    "run_demo",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("csa-scope")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"csa_scope.{module}"), name)
    raise AttributeError(f"module 'csa_scope' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
