"""Control and reconstruction for computational saturated absorption (CSA) microscopy.

The names in `__init__.pyi`, `csa_scope.analysis` and the device protocols in
`csa_scope.hardware.protocols` are the public API. Each name is imported on first use, so that a
program loads only the libraries it needs.
"""

import logging
from importlib import import_module
from typing import Any

import lazy_loader

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("csa-scope")
    return _public(name)
