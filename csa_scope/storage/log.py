"""A rotating file of what was commanded and what went wrong."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from csa_scope.storage.files import cause_of
from csa_scope.storage.home import home_folder

MAX_BYTES = 5 << 20


def log_files() -> tuple[Path, Path]:
    """The log, and the one before it."""
    return home_folder() / "csa-scope.log", home_folder() / "csa-scope.previous.log"


@contextmanager
def keeping_log() -> Iterator[None]:
    """Write the logger "csa_scope" to the log file meanwhile, as the command and the window do.

    Other libraries' warnings go there too, in place of the terminal.
    """
    logger = logging.getLogger("csa_scope")
    level, last_resort, show = logger.level, logging.lastResort, warnings.showwarning
    logger.addHandler(handler := _LogFile())
    logger.setLevel(logging.INFO)
    logging.lastResort = handler
    warnings.showwarning = _log_warning
    try:
        yield
    finally:
        logging.lastResort, warnings.showwarning = last_resort, show
        logger.setLevel(level)
        logger.removeHandler(handler)


def _log_warning(
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: object = None,
    line: str | None = None,
) -> None:
    logging.getLogger(__name__).warning("%s:%d: %r", filename, lineno, message)


class _LogFile(logging.Handler):
    """Several programs may share it, and a failure to write it stops none of them.

    It is open only for each entry, since Windows renames no file that a program holds open.
    """

    def __init__(self) -> None:
        super().__init__()
        self._path, self._previous = (path.absolute() for path in log_files())
        self._has_warned = False

    def format(self, record: logging.LogRecord) -> str:
        text = logging.Formatter("%(asctime)s %(process)d %(levelname)s %(message)s").format(record)
        # Only an entry starts at the margin, whatever a user's text holds.
        lines = ("".join(c if c.isprintable() else " " for c in part) for part in text.splitlines())
        return "\n    ".join(lines)

    def emit(self, record: logging.LogRecord) -> None:
        try:
            entry = self.format(record) + "\n"
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError, PermissionError):  # if in use, the next entry retries
                if self._path.stat().st_size + len(entry) >= MAX_BYTES:
                    self._path.replace(self._previous)
            with self._path.open("a", encoding="utf-8") as file:
                file.write(entry)
        except Exception as error:  # noqa: BLE001 - not even a faulty message may stop a scan
            if not self._has_warned:
                self._has_warned = True
                cause = cause_of(error) if isinstance(error, OSError) else error
                sys.stderr.write(f"Warning: Cannot write {self._path}: {cause}\n")
