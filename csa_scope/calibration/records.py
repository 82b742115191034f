"""Calibrations together with when, and on what, they were taken."""

from datetime import timedelta
from typing import Any, Generic, Literal, TypeVar, get_args

from pydantic import AwareDatetime

from csa_scope.calibration.beads import BeadPsf, describe_psf
from csa_scope.calibration.dark import DarkLevel
from csa_scope.calibration.linearity import Linearity
from csa_scope.calibration.phase import LinePhase
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.saturation import SaturationFit
from csa_scope.optics.pinhole import Pinhole
from csa_scope.optics.psf import Psf
from csa_scope.settings import Frozen

Kind = Literal["power", "dark", "phase", "psf", "linearity", "saturation"]
KINDS: tuple[Kind, ...] = get_args(Kind)
"""In an order in which each can rely on those before it."""

MAX_AGE: dict[Kind, timedelta] = {
    "power": timedelta(days=7),
    "dark": timedelta(minutes=10),
    "phase": timedelta(hours=2),
    "psf": timedelta(days=30),
    "linearity": timedelta(hours=24),
    "saturation": timedelta(hours=24),
}

Value = TypeVar("Value", bound=Frozen)


class Record(Frozen, Generic[Value]):
    """One calibration's value, with its date and its warnings."""

    taken_at: AwareDatetime
    conditions: dict[str, Any]
    """The rig file's settings on which the value depends. For P_sat, also the power table."""
    value: Value
    warnings: tuple[str, ...] = ()
    source: Literal["rig", "file", "survey"] = "rig"
    """Its own measurement on the rig, a file, or a survey stack of the user's sample."""
    gain_v: dict[str, float] | None = None
    """The PMT gains at which it was taken, if the rig controls them."""


class Calibrations(Frozen):
    """A rig's calibrations, at most one of each kind."""

    power: Record[PowerTable] | None = None
    dark: Record[DarkLevel] | None = None
    phase: Record[LinePhase] | None = None
    psf: Record[BeadPsf] | None = None
    linearity: Record[Linearity] | None = None
    saturation: Record[SaturationFit] | None = None

    def get(self, kind: Kind) -> Record[Any] | None:
        record: Record[Any] | None = getattr(self, kind)
        return record

    def excitation_psf(self, pinhole: Pinhole | None) -> Psf | None:
        """Give the measured PSF without the pinhole's share. A survey stores it so already."""
        if not self.psf:
            return None
        return without_pinhole(self.psf.value.psf, None if self.psf.source == "survey" else pinhole)

    @property
    def warnings(self) -> tuple[str, ...]:
        records = [self.get(kind) for kind in KINDS]
        return tuple(text for record in records if record for text in record.warnings)


def without_pinhole(beads: Psf, pinhole: Pinhole | None) -> Psf:
    """Find the excitation's PSF from that of beads, which were seen through the pinhole."""
    if not pinhole:
        return beads
    pixel_nm = beads.fwhm_nm / 6
    core = pinhole.on(pixel_nm).removed_from(beads.sample(pixel_nm, 48), beads.photons)
    return describe_psf(core, pixel_nm, beads.photons).psf
