"""Many runs or images, into a file for each stack."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from csa_scope.errors import CsaError, InputError
from csa_scope.jobs.output import About, save_one
from csa_scope.jobs.pools import Solved, check_pool, default_workers, open_pool
from csa_scope.jobs.single import load
from csa_scope.reconstruction.inputs.imaging import Imaging
from csa_scope.reconstruction.inputs.run_stacks import RunSource
from csa_scope.reconstruction.inputs.sources import Source, open_source, selected
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods import Name
from csa_scope.reconstruction.methods.method import Method
from csa_scope.storage.files import INFO, STEPS, is_run, put_aside, replacing, require_free
from csa_scope.storage.positions import StackIndex
from csa_scope.storage.run.reader import Run
from csa_scope.storage.run.results import make_room, stored_parameters, unfinished_files


@dataclass(frozen=True)
class Batch:
    """The outcome of `batch`: the results written and skipped, and what failed."""

    done: list[Path] = field(default_factory=list)
    skipped: list[Path] = field(default_factory=list)
    """Results that were already there."""
    failed: dict[str, str] = field(default_factory=dict)
    """Why, for each input or stack that has no result."""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Item:
    name: str
    path: Path
    fingerprint: str | None
    about: About
    make_room: Callable[[], list[Path]]
    """Puts damaged files aside, and returns their new names."""


def batch(
    inputs: Sequence[str | Path],
    imaging: Imaging | None = None,
    *,
    out: str | Path | None = None,
    volume: bool | None = None,
    method: Method | Name = "csa",
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float, int], None] | None = None,
) -> Batch:
    """Reconstruct every stack of many inputs, each into a file with its evidence beside it.

    Finished results are skipped. A bad stack or input is listed, and stops nothing else.

    Args:
        inputs: Runs, or images that each hold their levels.
        imaging: How the images were taken. Runs need none.
        out: A folder. Without it, the inputs are runs, and get the results that they lack.
        volume: Solve each z-stack as one volume. By default as a run's plan says, or else not.
        method: A method's name, or a `Method` with options.
        overwrite: Replace results that exist.
        workers: Processes; by default one for each core, up to eight.
        scheduler: Instead, the address of a Dask scheduler.
        progress: Called with the inputs done, and their number.
    """
    paths = [Path(inputs)] if isinstance(inputs, str | Path) else [Path(path) for path in inputs]
    imaging = imaging or Imaging()
    method = method if isinstance(method, Method) else Method(name=method)
    check_pool(workers, scheduler)
    if not paths:
        raise InputError("Give at least one run or image.")
    as_planned = not imaging.given and volume is None and method.options == Method().options
    as_planned = as_planned and method.name == "csa" and not method.at_resolution
    if out is None and not (as_planned and all(map(is_run, paths))):
        raise InputError("Give ‹out›, a folder. Only runs with their own settings need none.")
    if out is not None and Path(out).is_file():
        raise InputError(f"{out} is a file. A batch needs a folder for its results.")
    outcome, stems = Batch(), _stems(paths) if out else {}
    steps = {path: _step_folders(path) for path in paths}
    stems |= {step: f"{stems[path]}_{step.name}" for path in stems for step in steps[path]}
    paths = [step for path in paths for step in steps[path] or [path]]

    def work() -> Iterator[tuple[_Item, Stack | CsaError]]:
        for number, path in enumerate(paths):
            with ExitStack() as cleanup:
                try:
                    source = open_source(path, imaging, volume, cleanup)
                    indices = selected(source, {})
                except CsaError as error:
                    outcome.failed[str(path)] = str(error)
                    continue
                outcome.warnings.extend(f"{path}: {text}" for text in source.warnings)
                for count, index in enumerate(indices):
                    if progress:
                        progress(number + count / len(indices), len(paths))
                    target = Path(out) / stems[path] if out else None
                    try:
                        item, stack = _prepare(path, source, index, target, method, overwrite)
                    except InputError as error:
                        outcome.failed[f"{path} {index.label(source.varying)}".strip()] = str(error)
                        continue
                    if target and isinstance(stack, Stack):
                        try:
                            require_free(item.path, True, [*paths, *source.files])
                        except InputError as error:
                            stack = error
                    if stack is None:
                        outcome.skipped.append(item.path)
                    else:
                        yield item, stack

    with open_pool(workers or default_workers(), scheduler) as pool:
        for item, solved in pool.solve(work(), method, True):
            if isinstance(solved, CsaError):
                outcome.failed[item.name] = str(solved)
            else:
                outcome.warnings.extend(
                    f"{item.name}: A file was damaged or belonged to other frames, and is made "
                    f"again. The old one is {path}."
                    for path in item.make_room()
                )
                _store(item, solved)
                outcome.done.append(item.path)
                outcome.warnings.extend(f"{item.name}: {w}" for w in solved.summary["warnings"])
    if progress:
        progress(len(paths), len(paths))
    return outcome


def _step_folders(path: Path) -> list[Path]:
    """List the steps of a run that asked for results, or else all of them."""
    folder = path.parent if path.name == INFO else path
    steps = sorted(filter(Path.is_dir, folder.glob(f"{STEPS}/*"))) if is_run(path) else []
    return list(filter(_asked_for_results, steps)) or steps


def _asked_for_results(step: Path) -> bool:
    try:
        return bool(Run(step).info.plan["reconstruct"])
    except CsaError:  # its damage is listed in its turn, and stops no other step
        return True


def _stems(paths: list[Path]) -> dict[Path, str]:
    """A name for each input's results. Inputs of the same name are told apart by their folders."""
    whole = {path: path.resolve() for path in paths}
    whole = {path: at.parent if at.name == INFO else at for path, at in whole.items()}
    if len(set(whole.values())) < len(paths):
        raise InputError("The same input is given twice.")
    stems = {path: at.name if at.is_dir() else at.stem for path, at in whole.items()}
    stems = {path: stem.removesuffix(".zarr").removesuffix(".ome") for path, stem in stems.items()}
    for depth in range(max(len(at.parts) for at in whole.values())):
        counts = Counter(stem.lower() for stem in stems.values())
        for path, at in whole.items():
            if counts[stems[path].lower()] > 1 and depth < len(at.parents):
                stems[path] = f"{at.parents[depth].name}_{stems[path]}"
    if twice := [s for s, n in Counter(stem.lower() for stem in stems.values()).items() if n > 1]:
        raise InputError(
            f"Several inputs would give the result '{twice[0].split('_')[-1]}'. Rename one."
        )
    return stems


def _prepare(
    given: Path,
    source: Source,
    index: StackIndex,
    target: Path | None,
    method: Method,
    overwrite: bool,
) -> tuple[_Item, Stack | CsaError | None]:
    """Where a stack's result goes, and the stack, unless that result is finished."""
    label = index.label(source.varying)
    name, about = f"{given} {label}".strip(), About.of(source, index)
    if target is None:
        assert isinstance(source, RunSource)
        run = source.run
        item = _Item(name, run.result_path(index), None, about, partial(make_room, run, index))
        return item, load(source, index) if overwrite or unfinished_files(run, index) else None
    path = target / f"{label}.ome.tif" if label else target.with_name(f"{target.name}_csa.ome.tif")
    stack = load(source, index)
    fingerprint = _fingerprint(stack, method) if isinstance(stack, Stack) else None
    item = _Item(name, path, fingerprint, about, list)
    if overwrite or not (fingerprint and path.exists()):
        return item, stack
    held, record = (stored_parameters(file) or {} for file in (path, _record_of(path)))
    if {"fingerprint": fingerprint} | held == record and record["fingerprint"] == fingerprint:
        return item, None
    if held.get("fingerprint") == fingerprint:  # only its record is lost
        return item, stack
    if record.get("fingerprint") == fingerprint:
        return replace(item, make_room=lambda: [put_aside(path)]), stack
    return item, InputError(
        f"{path} was made from other data or settings. Pass ‹overwrite› to replace it."
    )


def _fingerprint(stack: Stack, method: Method) -> str:
    """The PSFs count to four digits, since machines differ in their last bits."""
    shapes = [f"{value:.4g}" for psf in stack.psfs for value in (psf.sum(), (psf**2).sum())]
    options = method.options | ({"at_resolution": True} if method.at_resolution else {})
    settings = (method.name, options, shapes, stack.pixel_nm, stack.dark_is_known)
    digest = hashlib.sha256(repr((settings, stack.frames.shape)).encode())
    digest.update(stack.frames.tobytes())
    return digest.hexdigest()


def _record_of(result: Path) -> Path:
    return result.with_name(result.name.removesuffix(".ome.tif") + ".json")


def _store(item: _Item, solved: Solved) -> None:
    """Write the image and its record. Neither takes its place before both are whole."""
    record = solved.summary | ({"fingerprint": item.fingerprint} if item.fingerprint else {})
    with replacing(_record_of(item.path)) as partial_record:
        partial_record.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
        save_one(item.path, solved.image, record, item.about)
