"""The stacks of a run or of users' images, ready to solve."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeAlias

from csa_scope.errors import InputError
from csa_scope.reconstruction.inputs.image_stacks import ImageSource
from csa_scope.reconstruction.inputs.imaging import Imaging
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.storage.files import is_run
from csa_scope.storage.positions import Position, StackIndex

if TYPE_CHECKING:
    from csa_scope.storage.run.reader import Run
    from csa_scope.storage.run.steps import SteppedRun

Input: TypeAlias = "Run | SteppedRun | str | Path | Sequence[str | Path]"


class Source(Protocol):
    """Anything that holds stacks: a run, or images."""

    name: str
    files: set[Path]
    varying: str
    """The letters that tell them apart."""
    z_step_nm: float | None
    warnings: list[str]
    """About the whole of it."""

    @property
    def indices(self) -> list[StackIndex]:
        """Every complete stack, in the order of recording."""

    def stack(self, index: StackIndex) -> Stack: ...

    def position(self, number: int) -> Position: ...

    def channel_name(self, number: int) -> str: ...

    def times_s(self, index: StackIndex) -> list[float]:
        """When each plane of a stack was taken. Empty if that is not known."""


def open_source(given: Input, imaging: Imaging, volume: bool | None, cleanup: ExitStack) -> Source:
    """Open a run or images. With `volume` None, a plan decides, or else it goes by planes."""
    given = [given] if isinstance(given, str | Path) else given
    if isinstance(given, Iterable):
        if not (paths := [Path(path) for path in given]):
            raise InputError("Give a run or at least one image file.")
        if not any(map(is_run, paths)):
            return ImageSource(paths, imaging, bool(volume), cleanup)
        if len(paths) > 1:
            raise InputError(
                "Give one run at a time, or image files only. `batch` takes several runs."
            )
    # Images need none of the rig's models, which are slow to load.
    from csa_scope.reconstruction.inputs.run_stacks import RunSource
    from csa_scope.storage.run.reader import Run

    run = given if isinstance(given, Run) else Run(getattr(given, "path", None) or paths[0])
    return RunSource(run, imaging, volume)


def list_stacks(
    source: Input, imaging: Imaging | None = None, *, volume: bool | None = None
) -> list[StackIndex]:
    """List the stacks that `reconstruct` would solve.

    Args:
        source: A run or its folder, or images.
        imaging: How the images were taken. A run needs none.
        volume: Count each z-stack as one volume. By default as a run's plan says.
    """
    with ExitStack() as cleanup:
        return open_source(source, imaging or Imaging(), volume, cleanup).indices


def selected(source: Source, wanted: dict[str, int | None]) -> list[StackIndex]:
    """List a source's stacks that have the time point, position and plane given."""
    wanted = {key: value for key, value in wanted.items() if value is not None}
    found = [i for i in source.indices if all(getattr(i, key) == wanted[key] for key in wanted)]
    if found:
        return found
    if not source.indices:
        raise InputError(f"{source.name} has no complete stack. {' '.join(source.warnings)}")
    if "plane" in wanted and source.indices[0].plane is None:
        raise InputError("A volume has all planes, so give ‹plane› with ‹volume=False›.")
    asked = ", ".join(f"‹{key}={value}›" for key, value in wanted.items())
    held = ", ".join(f"{key} 0 to {max(getattr(i, key) for i in source.indices)}" for key in wanted)
    raise InputError(f"{source.name} has no complete stack at {asked}. It holds {held}.")
