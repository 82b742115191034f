"""A rig's calibrations from the user's own files."""

from pathlib import Path
from typing import Any

from csa_scope.calibration.beads import BeadPsf
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.saturation import SaturationFit
from csa_scope.errors import InputError, listed
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.optics.pinhole import Pinhole
from csa_scope.reconstruction.inputs import measurements
from csa_scope.reconstruction.inputs.stack import law_of

_OPTIONS = {
    "power": {"power_column", "power_unit"},
    "psf": {"pixel_nm", "channel", "bead_nm"},
    "saturation": {"power_column", "signal_column", "power_unit", "geometry"},
}


def read_calibration(
    kind: str, file: str | Path, rig: RigConfig, **options: Any
) -> PowerTable | BeadPsf | SaturationFit:
    """Read a calibration for `Microscope.adopt`, with the rig's own optics and beads.

    Args:
        kind: "power", "psf" or "saturation".
        file: A table of drives and powers, an image of beads, or a table of powers and signals.
        rig: What `load_rig` returns.
        options: Those of `read_power_table`, `psf_from_beads` or `fit_saturation`.
    """
    if kind not in _OPTIONS:
        raise InputError(f"‹file› goes with one of: {', '.join(_OPTIONS)}.")
    if extra := options.keys() - _OPTIONS[kind]:
        raise InputError(f"{listed(sorted(extra))} would have no effect on a {kind} ‹file›.")
    if kind == "power":
        return measurements.read_power_table(file, **options)
    if kind == "psf":
        own: dict[str, Any] = {"bead_nm": rig.calibration.bead_nm, "photons": rig.optics.photons}
        return measurements.psf_from_beads(file, **own | options)
    if options.get("geometry") == "structure":
        raise InputError("A curve from a file needs a ‹geometry› other than structure.")
    return measurements.fit_saturation(
        file, law_of(rig.optics), pinhole=Pinhole.of(rig.optics), **options
    )
