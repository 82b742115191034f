"""What is asked of Windows, on a stand-in for its library."""

import threading

import pytest

from csa_scope import Cancelled, DeviceError, Microscope, Scan
from csa_scope.hardware import windows
from csa_scope.hardware.lock import claim
from support import after_blocks, bench_of, quick_plan


class Kernel32:
    def __init__(self):
        self.handlers, self.states, self.mutexes, self.error = [], [], [], 0
        self.refusal = 0
        self.CreateMutexW = lambda *arguments: self._create(arguments[2])

    def SetConsoleCtrlHandler(self, handler, add):
        (self.handlers.append if add else self.handlers.remove)(handler)

    def SetThreadExecutionState(self, state):
        self.states.append(state.value)

    def _create(self, name):
        self.error = self.refusal or 183 * (name in self.mutexes)
        if self.refusal:
            return None
        self.mutexes.append(name)
        return len(self.mutexes)

    def CloseHandle(self, handle):
        self.mutexes[handle.value - 1] = None


@pytest.fixture
def kernel(monkeypatch):
    library = Kernel32()
    monkeypatch.setattr(windows, "kernel32", lambda: library)
    monkeypatch.setattr(windows, "last_error", lambda: library.error)
    monkeypatch.delenv("CSA_SCOPE_LOCKS")
    return library


def test_closing_the_console_darkens_the_beam_before_the_program_ends(kernel):
    with Microscope("simulated") as scope:
        bench, (handler,), seen = bench_of(scope), kernel.handlers, []
        assert not handler(0)  # Ctrl-C is left to Python
        closer = threading.Thread(target=lambda: seen.append((handler(2), bench.is_dark)))
        after_blocks(bench, 2, closer.start)
        with pytest.raises(Cancelled):
            scope.live(Scan(size_px=64))
        closer.join()
    assert seen == [(0, True)]
    assert kernel.handlers == []


def test_the_computer_stays_awake_only_while_the_rig_works(kernel):
    with Microscope("simulated") as scope:
        assert kernel.states == []
        scope.acquire(quick_plan(16), "run")
    assert kernel.states == [0x80000001, 0x80000000]


def test_the_lock_holds_across_accounts(kernel):
    with claim("card"), pytest.raises(DeviceError, match="in use"), claim("card"):
        pass
    with claim("card"):
        assert set(kernel.mutexes) == {None, "Global\\csa-scope-card"}
    for kernel.refusal, message in ((5, "in use"), (8, "Windows error 8")):
        with pytest.raises(DeviceError, match=message), claim("card"):
            pass


def test_a_long_wait_is_cut_up_so_that_ctrl_c_is_heard():
    class Stop:
        waits = ()

        def wait(self, seconds):
            self.waits += (seconds,)
            return len(self.waits) == 3

    with pytest.raises(Cancelled):
        windows.wait_in_slices(3600, stop := Stop())
    assert stop.waits == (0.1, 0.1, 0.1)
