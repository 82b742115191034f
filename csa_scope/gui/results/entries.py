"""The runs and image stacks that the Results tab lists, and the worker jobs that solve them."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QObject, Signal

import csa_scope
from csa_scope.gui.backend import tasks
from csa_scope.gui.backend.comparing import Comparison, Look
from csa_scope.gui.backend.job_queue import Job, JobQueue
from csa_scope.gui.backend.tasks import Listing, Request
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
    verdicts: dict[csa_scope.StackIndex, bool] = field(default_factory=dict)
    """Of a run, those of its stacks as they were recorded. Of images, the latest ones."""
    has_mosaic: bool = False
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
            entry.comparison, entry.problem = None, ""
        self.begin(first)
        self._list(path, announce=False)
        return first

    def ended(self, path: Path) -> None:
        """A recording has ended: note how, show a z-stack's sharpest plane, stitch and count."""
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
            self._list(path, announce=True)

    def _list(self, path: Path, announce: bool) -> None:
        """Read a run's stacks and verdicts. To `announce` their count, wait for its other jobs."""

        def listed(steps: dict[Path, Listing]) -> None:
            for step, (indices, verdicts, has_mosaic) in steps.items():
                if entry := self.find((step,)):
                    entry.verdicts, entry.has_mosaic = entry.verdicts | verdicts, has_mosaic
                    entry.indices = indices if entry.request.imaging is None else entry.indices
                    self.changed.emit(entry)
            passed = [each for _, verdicts, _ in steps.values() for each in verdicts.values()]
            of_all = f"of {sum(len(step[0]) for step in steps.values())} results"
            if announce and not all(passed):
                self._messages.warn(f"In {path.name}, {passed.count(False)} {of_all} FAILED.")
            elif announce and passed:
                self._messages.note(f"In {path.name}, {len(passed)} {of_all} passed.")

        job = Job("Reading", tasks.list_run, (path,), listed, self._tell)
        self._queue.add(job, first=not announce)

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

        entry.request = _changed(entry.request, mosaic=False, merged=(), **changes)
        entry.comparison = None
        entry.verdicts = entry.verdicts if entry.is_run else {}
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
        if not entry.request.index:
            entry.request, entry.follows = request, True
        if index not in entry.indices:
            entry.indices.append(index)
        self._compare(entry, "Solving", request, keep=True)
        return entry

    def solve(self, entry: Entry, **changes: Any) -> None:
        """Solve it for display, ahead of other jobs. That writes nothing."""
        entry.request = _changed(entry.request, **changes)
        entry.follows = entry.follows and not changes
        entry.problem, entry.cancelled = "", False
        self._queue.withdraw(entry.wish)
        entry.wish = self._compare(entry, "Solving", entry.request, keep=False)

    def write(self, entry: Entry, task: Any, arguments: tuple[Any, ...], path: Path) -> None:
        def done(warnings: list[str]) -> None:
            self._messages.note(f"Wrote {path}.")
            for warning in warnings:
                self._messages.warn(f"Wrote {path}. {warning}")

        self._submit(entry, "Writing", task, *arguments, path, done=done, failed=self._tell)

    def state(self, entry: Entry | Path) -> str:
        if isinstance(entry, Path):
            return self._endings[entry]
        if jobs := self._queue.of(entry):
            label = jobs[0].label if jobs[0] is self._queue.running else "Waiting"
            return label + (f" ({len(jobs)})" if jobs[1:] else "…")
        if entry.problem or entry.cancelled:
            return "Error" if entry.problem else "Cancelled"
        if ending := self._endings.get(entry.request.paths[0]):
            return ending
        if entry.whole and entry.run and entry.run.status not in ("running", "complete"):
            return _ENDINGS[entry.run.status]
        return "Needs settings" if entry.needs_settings else ""

    def _add(self, entry: Entry) -> Entry:
        self.all.append(entry)
        self.changed.emit(entry)
        return entry

    def _stitch(self, entry: Entry, path: Path) -> None:
        def done(mosaic: "Mosaic") -> None:
            self._messages.note(f"Wrote {mosaic.raw} and {mosaic.result}.")
            entry.has_mosaic = True
            if entry.follows:
                self.solve(entry, mosaic=True)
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
            summary = value.summary if isinstance(value, Comparison) else value
            if isinstance(summary, dict) and summary.get("evidence"):
                self._note_verdict(entry, request, summary["evidence"]["passed"])
            on_show = entry.request.index, request.index
            is_next = keep and entry.follows and len({i and i.channel for i in on_show}) == 1
            if not (request == entry.request or is_next):
                return
            if isinstance(value, Comparison):
                entry.request, entry.comparison, entry.problem = request, value, ""
                self.changed.emit(entry)
            elif isinstance(value, dict):
                if request == entry.request and entry.comparison:
                    entry.comparison = replace(entry.comparison, summary=value)
                    self.changed.emit(entry)
            elif request == entry.request:
                self.converging.emit(entry, value)

        return self._submit(entry, label, tasks.compare, request, keep, heard=heard, first=not keep)

    def _note_verdict(self, entry: Entry, request: Request, passed: bool) -> None:
        """Other settings do not change a run's verdicts, since they do not change its results."""
        is_first = request.is_as_recorded and request.index not in entry.verdicts
        if request.index and (is_first or not entry.is_run):
            entry.verdicts[request.index] = passed
            self.changed.emit(entry)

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

    def _tell(self, error: BaseException) -> None:
        if not isinstance(error, csa_scope.Cancelled):
            self._messages.fail(error)


def _changed(request: Request, **changes: Any) -> Request:
    """Change a request's own fields, and those of its look."""
    look = {key: changes.pop(key) for key in changes.keys() & vars(Look())}
    return replace(request, look=replace(request.look, **look), **changes)
