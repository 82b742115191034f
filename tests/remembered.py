"""Remember the simulator's slowest pure calculations, which hundreds of tests would repeat.

Each is looked up by all that it depends on, so every bench gets the same numbers as without this.
"""

import hashlib
from collections import OrderedDict

import numpy as np

from csa_simulators import samples
from csa_simulators.focus import FocalSpot
from csa_simulators.specimen import Specimen


def _remembering(function, key_of, most):
    kept = OrderedDict()

    def lookup(*arguments):
        key = key_of(*arguments)
        found = kept.pop(key, None)
        kept[key] = found = function(*arguments) if found is None else found
        if len(kept) > most:
            kept.popitem(last=False)
        return found.copy()

    return lookup


def _digest(array):
    return array.shape, hashlib.sha1(np.ascontiguousarray(array)).digest()


def _drawing(spot, random, *others):
    state = repr(random.bit_generator.state)
    return samples.SIDE, spot.order, spot.grid_um, spot.unit_um, state, others


def _focus(spot, *place):
    return spot._optics, spot._simulation, spot._beam_nm, place


def _image(specimen, kernel):
    return _digest(specimen.density), _digest(kernel)


def remember(monkeypatch):
    for name, draw in samples.BUILT_IN.items():
        monkeypatch.setitem(samples.BUILT_IN, name, _remembering(draw, _drawing, 2))
    for owner, name, key_of, most in (
        (samples, "beads", _drawing, 2),
        (FocalSpot, "_intensity", _focus, 128),
        (Specimen, "_periodic_image", _image, 32),
    ):
        monkeypatch.setattr(owner, name, _remembering(getattr(owner, name), key_of, most))
