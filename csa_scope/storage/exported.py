"""What an export carries over from its run, so that it is solved as the run is."""

from contextlib import suppress
from typing import Any, Literal

from csa_scope.errors import InputError
from csa_scope.optics.psf import Psf
from csa_scope.settings import Frozen, Positive


class Exported(Frozen):
    """What csa-scope's own export knows from its run. The tuples go by detector."""

    polarity: tuple[Literal["positive", "negative"], ...] = ()
    dark_levels: tuple[float, ...] = ()
    """As pixel values. Empty if they changed during the run."""
    model: str | None = None
    p_sat_mw: Positive | None = None
    """It holds for that model."""
    order: Literal["lines", "frames"] | None = None
    psf: Psf | None = None
    """The measured one."""
    rotation_deg: float = 0.0
    psf_is_excitation: bool = False
    """Whether `psf` is without the pinhole's share, as a survey's is."""
    pinhole_airy_units: Positive | None = None
    emission_nm: Positive | None = None
    power_factors: tuple[Positive, ...] = ()
    """For each plane: by how much a `[depth]` raised its powers."""

    @classmethod
    def of(cls, description: dict[str, Any]) -> "Exported":
        """Read an image's description. Any but an export's gives the defaults."""
        with suppress(InputError, KeyError, TypeError):
            known = {"polarity": description["polarity"], **description.get("from_run", {})}
            known["power_factors"] = description.get("power_factors", ())
            return cls.parse(known, "The export")
        return cls()

    def sign(self, channel: int) -> int:
        """-1 if light lowers that channel's values. Channels count from 1."""
        polarity = self.polarity or ("positive",)
        return -1 if polarity[(channel - 1) % len(polarity)] == "negative" else 1

    def dark_level(self, channel: int) -> float | None:
        return self.dark_levels[(channel - 1) % len(self.dark_levels)] if self.dark_levels else None
