"""A method's name and options."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from csa_scope.errors import listed
from csa_scope.reconstruction.methods import METHODS, Name
from csa_scope.settings import Count, Frozen, NonNegative, Positive

Normalisation = Literal["saturation", "energy", "peak"]


class Method(Frozen):
    """A method and its options. Each field is the `reconstruct` flag of the same name."""

    name: Name = "csa"
    """"csa", "deconv", "dsax", "sax", "paper" or "pinv"."""
    strength: Annotated[Positive, Field(ge=1e-3, le=1e3)] = 1.0
    """Multiplies the smoothing chosen from the data."""
    frame: Count | None = None
    """Which frame `deconv` uses, from 1; by default the lowest-power usable one."""
    order: Annotated[Count, Field(le=3)] = 3
    """For "dsax" and "sax": the power of α, or the harmonic."""
    lam: Annotated[NonNegative, Field(le=1e3)] = 0.003
    """The paper's λ, for an operator of norm 1."""
    iterations: Annotated[Count, Field(le=100_000)] = 300
    """For "paper"."""
    prox: Literal["positive", "l1"] = "positive"
    """For "paper": positivity alone, or with an L1 penalty."""
    l1: Annotated[Positive, Field(lt=1)] = 1e-3
    """The L1 weight, as a fraction of the one that would give an empty image."""
    normalisation: Normalisation = "saturation"
    """For "paper" and "pinv": leave the levels as they are, or scale each PSF to unit sum or peak.
    """
    memory_gib: Positive | None = None
    """For the solver's own arrays. A field that needs more is solved in tiles."""
    as_given: bool = False
    """Keep the calibration and the frames as they are: no self-calibration, no corrections."""
    at_resolution: bool = False
    """For "csa": smooth the finished image to its quoted resolution. See `Result.at_resolution`."""

    @model_validator(mode="after")
    def _options_apply(self) -> Self:
        changed = {k for k, v in self if k != "name" and v != type(self).model_fields[k].default}
        if self.at_resolution and self.name != "csa":
            raise ValueError("‹at_resolution› needs ‹method=csa›: no other has a figure to quote")
        shared = {"memory_gib", "as_given", "at_resolution"}
        if extra := changed - METHODS[self.name].options - shared:
            raise ValueError(
                f"{listed(sorted(extra))} would have no effect on ‹method={self.name}›"
            )
        if "l1" in changed and self.prox != "l1":
            raise ValueError("‹l1› needs ‹prox=l1›")
        if self.name == "dsax" and self.order < 2:
            raise ValueError("dSAX is of order 2 or 3")
        return self

    @property
    def options(self) -> dict[str, object]:
        names = METHODS[self.name].options - ({"l1"} if self.prox != "l1" else set())
        return self.model_dump(include=names | ({"as_given"} if self.as_given else set()))
