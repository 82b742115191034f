"""What Windows needs from a program that runs a rig. On other systems these do no harm."""

import ctypes
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event
from typing import Any

from csa_scope.errors import Cancelled

_CLOSE, _LOG_OFF, _SHUT_DOWN = 2, 5, 6
_CONTINUOUS, _SYSTEM_REQUIRED = 0x80000000, 0x1
_ACCESS_DENIED, _ALREADY_EXISTS = 5, 183


def kernel32() -> Any:
    """Windows' own library, or None."""
    if sys.platform == "win32":
        return ctypes.WinDLL("kernel32", use_last_error=True)
    return None


def last_error() -> int:
    if sys.platform == "win32":
        return ctypes.get_last_error()
    return 0


def wait_in_slices(seconds: float, stop: Event) -> None:
    """Raise `Cancelled` once `stop` is set. Ctrl-C is heard only between the slices."""
    end_s = time.monotonic() + seconds
    while not stop.wait(min(max(end_s - time.monotonic(), 0), 0.1)):
        if time.monotonic() >= end_s:
            return
    raise Cancelled("Cancelled.")


@contextmanager
def before_the_console_closes(action: Callable[[], None]) -> Iterator[None]:
    """Do this, on another thread, in the five seconds that Windows allows. It sends no SIGTERM."""
    if not (library := kernel32()):
        yield
        return

    def handle(event: int) -> bool:
        if event in (_CLOSE, _LOG_OFF, _SHUT_DOWN):
            action()
        return False  # Ctrl-C goes on to Python's handler, and the others end the program

    handler = getattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE)(ctypes.c_int, ctypes.c_ulong)(handle)
    library.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        library.SetConsoleCtrlHandler(handler, False)


@contextmanager
def staying_awake() -> Iterator[None]:
    """Keep the computer from going to standby. The screen may still turn off."""
    if library := kernel32():
        library.SetThreadExecutionState(ctypes.c_ulong(_CONTINUOUS | _SYSTEM_REQUIRED))
    try:
        yield
    finally:
        if library:
            library.SetThreadExecutionState(ctypes.c_ulong(_CONTINUOUS))


@contextmanager
def named_mutex(name: str) -> Iterator[bool]:
    """Whether this program is the only one with that name, among all accounts."""
    library = kernel32()
    library.CreateMutexW.restype = ctypes.c_void_p
    handle, error = library.CreateMutexW(None, False, f"Global\\{name}"), last_error()
    if not handle and error != _ACCESS_DENIED:  # which is the answer if another account has it
        raise OSError(f"Windows error {error}")
    try:
        yield bool(handle) and error != _ALREADY_EXISTS
    finally:
        if handle:
            library.CloseHandle(ctypes.c_void_p(handle))
