"""Users' images as stacks: which axis holds the levels, and what the other axes are."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.external.formats.axes import depth_axis
from csa_scope.storage.external.formats.base import ImageFile, require_loadable
from csa_scope.storage.external.formats.recorded import Channel, channel_number, naming
from csa_scope.storage.external.images import natural_order, open_image
from csa_scope.storage.external.overflow import unwrapped, wrap_notes

FILES = "files"
"""The name of the axis along which several files follow each other."""


class LevelImages:
    """One image with the levels on an axis, or one image for each level.

    `levels` is how many are expected, if that is known. With `average`, repeated frames are
    averaged: those along T, or else along Q. With `single`, each frame stands alone.
    The other arguments are the flags of the same names.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        cleanup: ExitStack,
        levels: int | None = None,
        level_axis: str | None = None,
        channel: int | str | None = None,
        average: bool = False,
        single: bool = False,
        series: int | None = None,
    ) -> None:
        self._images = [i.chosen(series) for i in _opened(natural_order(paths), cleanup, levels)]
        first = self._images[0]
        for image in self._images:
            image.require_picture()
            if image.sizes != first.sizes or not image.scale.is_like(first.scale):
                raise InputError(f"{image.path} and {first.path} differ in size or in pixel size.")
        self.path, self.scale, self.recorded = first.path, first.scale, first.recorded
        self.files = {f for image in self._images for f in (image.path.resolve(), *image.files)}
        self.notes = tuple(dict.fromkeys(note for image in self._images for note in image.notes))
        *others, self.height, self.width = first.sizes.items()
        self._sizes = {FILES: len(self._images), **dict(others)}
        free = {axis: size for axis, size in self._sizes.items() if size > 1}
        level_axis = level_axis and (FILES if level_axis.lower() == FILES else level_axis.upper())
        level_axis = depth_axis(free) if level_axis == "Z" else level_axis
        if level_axis and level_axis not in free:
            raise InputError(f"{self._about()}, so ‹level_axis› cannot be {level_axis}.")
        if FILES in free and level_axis not in (None, FILES):
            raise InputError("Several files are one level each. For many stacks, use `batch`.")
        colour = next((axis for axis in "CS" if axis in free and axis != level_axis), None)
        self._fixed: dict[str, int] = {}
        names = [own.name for own in first.channels] if colour or len(first.channels) == 1 else [""]
        self.channel = 1 if channel is None else channel_number(channel, names, self.path)
        if channel is not None and colour:
            free.pop(colour)
            self._fixed = {colour: self.channel - 1}
        if isinstance(channel, int) and (name := names[self.channel - 1]):
            self.notes += (f"‹channel={channel}› is the one that {self.path} calls '{name}'.",)
        self._averaged = 1
        self._repeats = "T" if "T" in free and level_axis != "T" else "Q"
        if average:
            if self._repeats not in free or level_axis == self._repeats:
                raise InputError(f"{self._about()}, so there are no repeats (T) for ‹average›.")
            self._averaged = free.pop(self._repeats)
            if self._repeats == "Q":
                self.notes += (f"The {self._averaged} frames along Q were averaged as repeats.",)
        if single and FILES in free:
            raise InputError("Several files are one level each. For many frames, use `batch`.")
        self._level_axis = (
            FILES if single else level_axis or self._only_choice(free, levels, colour)
        )
        self.levels = free.pop(self._level_axis, 1)
        if colour in free:
            raise InputError(
                f"{self.path} has {free[colour]} channels. Choose one with ‹channel›, from 1"
                f"{naming(names)}."
            )
        self.roles = self._assign_roles(free)
        """The axis that counts the planes (Z), time points (T) and positions (P), or ""."""
        self.counts = {role: free.get(axis, 1) for role, axis in self.roles.items()}
        """How many positions (P), time points (T) and planes (Z) there are."""

    @property
    def level_channels(self) -> list[Channel]:
        """What the files say about each level's channel."""
        first, axis = self._images[0], self._level_axis
        if axis in ("C", "S"):
            return list(first.channels) if len(first.channels) == self.levels else [Channel()]
        is_joined = len(first.joined) == self.levels > 1 and axis == next(iter(first.sizes))
        images = self._images if axis == FILES else first.joined if is_joined else [first]
        return [image.channels[self.channel - 1] for image in images]

    def time_s(self, timepoint: int) -> float | None:
        times_s, is_timed = self.recorded.times_s, self.roles["T"] == "T"
        return times_s[timepoint] if is_timed and len(times_s) == self.counts["T"] else None

    def read(
        self, position: int, timepoint: int, planes: Sequence[int], notes: list[str] | None = None
    ) -> Array:
        """Levels × planes × y × x, as stored unless they are averaged or had wrapped.

        `notes` gets a warning of the latter.
        """
        shape = (self.levels, len(planes), self.height[1], self.width[1])
        require_loadable(f"A stack of {self.path}", shape, 4)
        stored = np.result_type(*(image.dtype for image in self._images))
        pixels = np.empty(shape, stored if self._averaged == 1 else np.float32)
        wrapped = 0
        for level, z in np.ndindex(shape[:2]):
            at = {
                self.roles[r]: n
                for r, n in zip("PTZ", (position, timepoint, planes[z]), strict=True)
            }
            at |= {self._level_axis: level, **self._fixed}
            total = np.zeros(())
            for repeat in range(self._averaged):
                plane, count = unwrapped(self._plane({self._repeats: repeat} | at))
                total, wrapped = total + plane, wrapped + count
            if wrapped and pixels.dtype.kind == "i":
                pixels = pixels.astype(np.int32, copy=False)
            pixels[level, z] = plane if self._averaged == 1 else total / self._averaged
        if notes is not None:
            notes += wrap_notes(self.path, wrapped)
        return pixels

    def _plane(self, at: dict[str, int]) -> Array:
        file, *index = (at.get(axis, 0) for axis in self._sizes)
        within = list(self._sizes.values())[1:]
        return self._images[file].plane(int(np.ravel_multi_index(index, within)) if index else 0)

    def _about(self) -> str:
        sizes = " × ".join(f"{axis} {size}" for axis, size in self._images[0].sizes.items())
        several = f"Each of the {len(self._images)} files" if self._images[1:] else self.path
        return f"{several} has the sizes {sizes}"

    def _only_choice(self, free: dict[str, int], levels: int | None, colour: str | None) -> str:
        rivals = [
            axis for axis, size in free.items() if axis not in (FILES, colour) and size == levels
        ]
        if FILES in free and rivals:
            raise InputError(
                f"{self._about()}, so it is unclear which axis holds the levels. If each file is "
                "one level, give ‹level_axis=files›. If each is a stack, use `batch`."
            )
        if FILES in free or len(free) < 2:
            return next(iter(free), FILES)
        if levels and len(free) == 2 and free.get("P", levels) != levels:
            return next(axis for axis in free if axis != "P")
        also = ", and the channel with ‹channel›" if colour in free else ""
        raise InputError(
            f"{self._about()}, so it is unclear which axis holds the levels. Name it with "
            f"‹level_axis› ({' or '.join(free)}){also}."
        )

    def _assign_roles(self, free: dict[str, int]) -> dict[str, str]:
        """Give each further axis a role that is free. Only one of unknown kind may well be z."""
        roles = {role: role if role in free else "" for role in "ZTP"}
        for axis in reversed([axis for axis in free if axis not in roles]):
            order = "ZTP" if axis.startswith("Q") else "PTZ"
            if not (open_roles := [role for role in order if not roles[role]]):
                raise InputError(f"{self._about()}, which is too many axes. Save a part of it.")
            roles[open_roles[0]] = axis
        return roles


def _opened(paths: Sequence[Path], cleanup: ExitStack, levels: int | None) -> list[ImageFile]:
    """Files of one set stand for the set, unless there is just one of them for each level."""
    given = {path.resolve() for path in paths}
    if len(given) < len(paths):
        raise InputError("The same file is given twice.")
    try:
        first = open_image(paths[0], cleanup)
    except InputError:  # the rest of its set is not needed if each file is one whole level
        alone = [open_image(path, cleanup, True) for path in paths] if len(paths) == levels else []
        if len(alone) < 2 or any(image.planes > 1 for image in alone):
            raise
        return alone
    if len(given & first.files) < 2:
        return [first, *(open_image(path, cleanup) for path in paths[1:])]
    if len(paths) != levels and given >= first.files:
        return [first]
    return [replace(open_image(path, cleanup, True), scale=first.scale) for path in paths]
