"""Making emulated instruments fail on demand."""

import threading


class Faults:
    """Counts every call to every emulated instrument, and fails the chosen ones."""

    def __init__(self) -> None:
        self.calls = 0
        self.fired: str | None = None
        """The first call that was failed, as "instrument: name"."""
        self.lost: set[str] = set()
        """Instruments that fail every call: "ni", "meter", "laser" or "micro-manager"."""
        self._at: set[int] = set()
        self._for_good = False
        self._lock = threading.Lock()

    def arm(self, at: int | None, for_good: bool = False, again_after: int = 0) -> None:
        """Fail call number `at`, counted from now, and the one `again_after` calls later.

        With `for_good`, an instrument that fails stays lost.
        """
        with self._lock:
            self.calls, self.fired, self._for_good = 0, None, for_good
            self._at = set() if at is None else {at, at + again_after}
            self.lost.clear()

    def strikes(self, instrument: str, name: str) -> bool:
        with self._lock:
            chosen = self.calls in self._at
            self.calls += 1
            if chosen:
                self.fired = self.fired or f"{instrument}: {name}"
                if self._for_good:
                    self.lost.add(instrument)
            return chosen or instrument in self.lost
