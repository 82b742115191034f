"""The ways to make one image from a stack. Start at `joint`, which is the csa method.

To add a method, write a module with a function of its name, and list it in `METHODS`. That function
takes the corrected `Stack`, the csa method's `Deconvolution`, the `Method` and a progress callback.
It returns its own `Deconvolution`, and the `Method` with any open choice filled in.
"""

from typing import TYPE_CHECKING, Literal, NamedTuple


class Registration(NamedTuple):
    module: str
    options: set[str]
    """The fields of `Method` that it reads."""
    needs: Literal["levels", "harmonics"] | None = None


METHODS = {
    "csa": Registration("choice", {"strength"}),
    "deconv": Registration("single_frame", {"strength", "frame"}),
    "dsax": Registration("dsax", {"order"}, needs="levels"),
    "sax": Registration("dsax", {"order"}, needs="harmonics"),
    "paper": Registration("paper", {"lam", "iterations", "prox", "l1", "normalisation"}),
    "pinv": Registration("paper", {"lam", "normalisation"}),
}

if TYPE_CHECKING:
    Name = str
else:
    Name = Literal[*METHODS]
