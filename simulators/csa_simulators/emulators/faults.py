"""Making emulated instruments fail on demand."""

import threading


class Faults:
    """Counts every call to every emulated instrument, and fails the chosen one."""

    def __init__(self) -> None:
        self.calls = 0
        self.fired: str | None = None
        """The call that was failed, as "instrument: name"."""
        self.lost: set[str] = set()
        """Instruments that fail every call: "ni", "meter" or "micro-manager"."""
        self._at: int | None = None
        self._for_good = False
        self._lock = threading.Lock()

    def arm(self, at: int | None, for_good: bool = False) -> None:
        """Fail call number `at`, counted from now. With `for_good`, that instrument stays lost."""
        with self._lock:
            self.calls, self.fired, self._at, self._for_good = 0, None, at, for_good
            self.lost.clear()

    def strikes(self, instrument: str, name: str) -> bool:
        with self._lock:
            chosen = self.calls == self._at
            self.calls += 1
            if chosen:
                self.fired = f"{instrument}: {name}"
                if self._for_good:
                    self.lost.add(instrument)
            return chosen or instrument in self.lost
