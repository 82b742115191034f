"""Where a stack lies: in its series, and on the stage."""

from typing import NamedTuple

from csa_scope.settings import Frozen


class StackIndex(NamedTuple):
    """One stack of a run or a file. Channels count from 1, and the rest from 0."""

    timepoint: int = 0
    position: int = 0
    plane: int | None = 0
    """None for all planes, as one volume."""
    channel: int = 1

    def label(self, varying: str) -> str:
        """Such as "t00003_z012", with those of the letters t, p, z and c that are in `varying`."""
        parts = {"t": f"{self.timepoint:05}", "p": f"{self.position:03}", "c": f"{self.channel}"}
        parts |= {} if self.plane is None else {"z": f"{self.plane:03}"}
        return "_".join(key + parts[key] for key in "tpzc" if key in varying and key in parts)


class Position(Frozen):
    """Where the stage and the focus go, in µm. None leaves one where it is."""

    name: str = ""
    x_um: float | None = None
    y_um: float | None = None
    z_um: float | None = None
