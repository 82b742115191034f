"""The record of each fault that was found in a stack and allowed for."""

from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Correction:
    """One fault that was found and allowed for, with its size and its remedy at the rig."""

    kind: str
    size: float
    unit: str
    finding: str
    remedy: str

    @property
    def text(self) -> str:
        return f"{self.finding}: {self.remedy}."

    def summary(self) -> dict[str, object]:
        words = {key: value for key, value in asdict(self).items() if key != "finding"}
        return words | {"size": float(f"{self.size:.3g}"), "text": self.text}
