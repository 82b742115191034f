"""Runs and calibrations on disk. `info` says what a run holds; start there, then `reader`."""

import lazy_loader

# `from csa_scope.storage.run import Run` is a released import.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs={"reader": ["Run"]})
