"""NI-DAQmx cards, through the `nidaqmx` package.

A dry run does without that package, so `ni.cards` and `ni.tasks` are imported on first use.
"""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from csa_drivers.ni import cards as cards
    from csa_drivers.ni import tasks as tasks

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, ["cards", "tasks"])
