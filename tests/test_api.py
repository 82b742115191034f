import subprocess
import sys

import csa_scope


def test_every_exported_name_resolves():
    assert all(getattr(csa_scope, name).__name__.endswith(name) for name in csa_scope.__all__)


def test_deconvolving_loads_no_heavy_library():
    code = (
        "import sys, csa_scope; csa_scope.deconvolve;"
        "print({'zarr', 'matplotlib', 'PySide6', 'csa_drivers'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
