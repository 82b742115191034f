"""What a full disk and a killed program leave behind."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import tifffile

from csa_scope.storage.files import write_text
from support import posix_only, quick_plan


def test_a_write_that_numpy_cuts_short_is_called_a_full_disk(cli, scope, monkeypatch):
    """numpy reports only how much it wrote, so the disk has to be asked for the cause."""
    scope.acquire(quick_plan(8), "run")
    real_open = Path.open

    def cut_short(*_):
        raise OSError("64 requested and 3 written")

    def full(path, *arguments, **options):
        if path.suffix == ".partial":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real_open(path, *arguments, **options)

    monkeypatch.setattr(tifffile.FileHandle, "write_array", cut_short)
    monkeypatch.setattr(Path, "open", full)
    assert cli("export", "run", "--out", "raw.tif").refused("raw.tif", "the disk is full")
    assert not list(Path().glob("*raw.tif*"))


@posix_only
def test_the_next_write_removes_what_a_killed_program_left():
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        pass
    gone = [Path(f".mosaic.tif.{dead.pid}.partial"), Path(f".old.tif.{dead.pid}.partial")]
    kept = [Path(f".mosaic.tif.{os.getppid()}.partial"), Path(f".new.tif.{dead.pid}.partial")]
    kept += [Path(".mosaic.tif.mine.partial")]
    for path in gone + kept:
        path.touch()
    os.utime(gone[1], (0, 0))
    write_text(Path("mosaic.tif"), "whole")
    assert sorted(Path().glob(".*")) == sorted(kept)
