"""The runs and image stacks that the Results tab lists, and the worker jobs that solve them."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QObject, Signal

import csa_scope
from csa_scope.gui.backend import tasks
from csa_scope.gui.backend.job_queue import Job, JobQueue
from csa_scope.gui.backend.tasks import Comparison, Findings, Request
from csa_scope.gui.widgets import words
from csa_scope.gui.widgets.messages import Messages

if TYPE_CHECKING:
    from csa_scope.stitching.mosaic import Mosaic
    from csa_scope.storage.run.reader import Run

_ENDINGS = {"running": "Recording", "cancelled": "Stopped", "failed": "Ended early"}
_ENDINGS |= {"interrupted": "Ended early", "complete": ""}


@dataclass(eq=False)
class Entry:
    name: str
    request: Request
    """What is to be shown of it."""
    is_run: bool
    indices: list[csa_scope.StackIndex] = field(default_factory=list)
    follows: bool = False
    """While it is recorded, each new stack is shown."""
    facts: dict[str, Any] | None = None
    comparison: Comparison | None = None
    problem: str = ""
    cancelled: bool = False
    wish: Job | None = None
    run: "Run | None" = None
    """As it stood when it was last looked at."""
    whole: Path | None = None
    """The run of steps that it is one of."""

    @property
    def z_step_nm(self) -> float | None:
        given = self.request.imaging and self.request.imaging.z_step_nm
        return self.run.info.z_step_nm if self.run else given or (self.facts or {}).get("z_step_nm")

    def depth(self, plane: int) -> str:
        """Where a plane lies: on a run's focus drive, or else from the first plane."""
        if self.run and len(planes_um := self.run.info.planes_um) > 1:
            place = self.run.info.positions[
                self.request.index.position if self.request.index else 0
            ]
            return f"z = {round((place.z_um or 0) + planes_um[plane], 3) + 0.0:g} µm"
        return f"z = {plane * self.z_step_nm / 1e3:g} µm" if self.z_step_nm else ""

    @property
    def needs_settings(self) -> bool:
        return not self.is_run and self.request.imaging is None


class Entries(QObject):
    added = Signal(object)
    changed = Signal(object)
    converging = Signal(object, object)

    def __init__(self, parent: QObject, queue: JobQueue, messages: Messages) -> None:
        super().__init__(parent)
        self._queue, self._messages = queue, messages
        self.all: list[Entry] = []
        self._endings: dict[Path, str] = {}
        """How each run stands, in words. Nothing if it is complete."""

    def find(self, paths: tuple[Path, ...]) -> Entry | None:
        return next((entry for entry in self.all if entry.request.paths == paths), None)

    def open_run(self, path: Path) -> Entry:
        """List a run, or each of its steps. Returns the first, which is solved at once."""
        run = csa_scope.open_run(path)  # so that a damaged one is not listed
        if not run.steps:
            raise csa_scope.InputError(f"{path} has no steps.")
        self._endings[path] = _ENDINGS[run.status]
        first, *others = (self._of_step(path, step) for step in run.steps)
        for entry in others:
            entry.indices, entry.comparison, entry.problem = [], None, ""
        self.begin(first)
        return first

    def ended(self, path: Path) -> None:
        """A recording has ended: note how, show a z-stack's sharpest plane, and stitch tiles."""
        with suppress(csa_scope.InputError):  # its jobs will say so
            self._endings[path] = _ENDINGS[(whole := csa_scope.open_run(path)).status]
            for run in whole.steps:
                if entry := self.find((run.path,)):
                    entry.run = run
                    if entry.follows and run.info.planes_um[1:] and not run.info.volume:
                        self.begin(entry, first=False)
                    if run.is_mosaic and run.status == "complete":
                        self._stitch(entry, run.path)
                    self.changed.emit(entry)

    def _of_step(self, path: Path, step: "Run") -> Entry:
        whole = None if step.path == path else path
        new = Entry(step.name if whole else path.name, Request((step.path,)), True, whole=whole)
        entry = self.find((step.path,)) or self._add(new)
        entry.run = step
        return entry

    def begin(self, entry: Entry, first: bool = True, **changes: Any) -> None:
        """Find its stacks, and show one. Unless `first`, that waits for its other jobs."""

        def listed(found: tuple[list[csa_scope.StackIndex], int]) -> None:
            entry.indices = found[0]
            self.solve(entry, index=found[0][found[1]] if found[0] else None, plane=None)

        entry.request, entry.comparison = replace(entry.request, **changes), None
        entry.problem, entry.cancelled = "", False
        self._submit(entry, "Reading", tasks.list_stacks, entry.request, done=listed, first=first)

    def open_images(self, paths: tuple[Path, ...]) -> Entry:
        more = f" and {len(paths) - 1} more" if paths[1:] else ""
        entry = self.find(paths) or self._add(Entry(paths[0].name + more, Request(paths), False))

        def described(facts: dict[str, Any]) -> None:
            entry.facts = facts
            self.changed.emit(entry)

        work = partial(csa_scope.describe, paths[0])
        self._submit(entry, "Reading", tasks.call, work, done=described, first=True)
        return entry

    def recorded(self, path: Path, step: Path, index: csa_scope.StackIndex) -> Entry:
        """A stack has just been saved: solve it, and keep the result in its run or its step."""
        request, is_new = Request((step,), index=index), path not in self._endings
        self._endings[path] = _ENDINGS["running"]
        if not self.find((step,)):  # a resumed run has earlier steps too
            for run in csa_scope.open_run(path if is_new else step).steps:
                self._of_step(path, run)
        entry = self.find((step,))
        assert entry is not None
        if not entry.indices:
            entry.request, entry.follows = request, True
        if not entry.indices or index > entry.indices[-1]:
            entry.indices.append(index)
        self._compare(entry, "Solving", request, keep=True)
        return entry

    def solve(self, entry: Entry, **changes: Any) -> None:
        """Solve it for display, ahead of other jobs. That writes nothing."""
        entry.request = replace(entry.request, **changes)
        entry.follows = entry.follows and not changes
        entry.problem, entry.cancelled = "", False
        self._queue.withdraw(entry.wish)
        entry.wish = self._compare(entry, "Solving", entry.request, keep=False)

    def write(self, entry: Entry, what: str, method: csa_scope.Method | None, path: Path) -> None:
        def done(warnings: list[str]) -> None:
            self._messages.note(f"Wrote {path}.")
            for warning in warnings:
                self._messages.warn(f"Wrote {path}. {warning}")

        source = Request((entry.whole,)) if entry.whole and what == "raw" else entry.request
        arguments = source, what, method, path
        self._submit(entry, "Writing", tasks.write, *arguments, done=done, failed=self._not_written)

    def state(self, entry: Entry | Path) -> str:
        if isinstance(entry, Path):
            return self._endings[entry]
        if jobs := self._queue.of(entry):
            is_running = jobs[0] is self._queue.running
            waiting = f", {len(jobs) - 1} waiting" if jobs[1:] else ""
            return f"{jobs[0].label}…{waiting}" if is_running else f"Waiting ({len(jobs)})"
        if entry.problem or entry.cancelled:
            return "Failed" if entry.problem else "Cancelled"
        if ending := self._endings.get(entry.request.paths[0]):
            return ending
        if entry.whole and entry.run and entry.run.status not in ("running", "complete"):
            return _ENDINGS[entry.run.status]
        if entry.whole and not entry.indices:
            return ""
        return "Needs settings" if entry.needs_settings else "Done"

    def _add(self, entry: Entry) -> Entry:
        self.all.append(entry)
        self.added.emit(entry)
        return entry

    def _stitch(self, entry: Entry, path: Path) -> None:
        def done(mosaic: "Mosaic") -> None:
            self._messages.note(f"Wrote {mosaic.raw} and {mosaic.result}.")
            for warning in mosaic.warnings:
                self._messages.warn(warning)

        def failed(error: BaseException) -> None:
            self._messages.warn(
                f"The tiles are saved, but were not stitched. {words.explain(error)}"
            )

        work = partial(csa_scope.stitch, path, overwrite=True)
        self._submit(entry, "Stitching", tasks.call, work, done=done, failed=failed)

    def _compare(self, entry: Entry, label: str, request: Request, keep: bool) -> Job:
        def heard(value: object) -> None:
            if not (request == entry.request or (entry.follows and keep)):
                return
            if isinstance(value, Comparison):
                entry.request, entry.comparison, entry.problem = request, value, ""
                self.changed.emit(entry)
            elif isinstance(value, Findings):
                if request == entry.request and entry.comparison:
                    entry.comparison = replace(entry.comparison, findings=value)
                    self.changed.emit(entry)
            elif request == entry.request:
                self.converging.emit(entry, value)

        return self._submit(entry, label, tasks.compare, request, keep, heard=heard, first=not keep)

    def _submit(
        self,
        entry: Entry,
        label: str,
        function: Any,
        *arguments: Any,
        first: bool = False,
        **calls: Any,
    ) -> Job:
        calls.setdefault("done", lambda _: None)
        calls.setdefault("failed", partial(self._failed, entry))
        job = Job(label, function, arguments, owner=entry, **calls)
        self._queue.add(job, first)
        self.changed.emit(entry)
        return job

    def _failed(self, entry: Entry, error: BaseException) -> None:
        entry.cancelled = isinstance(error, csa_scope.Cancelled)
        entry.comparison = None  # it is of other settings than those on show
        if not entry.cancelled:
            entry.problem = words.explain(error)
            self._messages.fail(error)
        self.changed.emit(entry)

    def _not_written(self, error: BaseException) -> None:
        if not isinstance(error, csa_scope.Cancelled):
            self._messages.fail(error)
