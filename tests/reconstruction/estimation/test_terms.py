"""A new fault is one class, and the loop keeps it only where the stack shows it."""

import numpy as np
import pytest

from csa_scope import deconvolve
from csa_scope.analysis import relative_error
from csa_scope.reconstruction.estimation import estimate
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.faults import EACH, SAME
from csa_scope.reconstruction.estimation.terms import Fault, LinearTerm
from support import saturated_stack, sizes_of


class Sway(LinearTerm):
    """Each column of each frame is moved along y."""

    def faults(self, model):
        return {"y": Fault(lambda linear: linear.predicted(dy=1), (EACH, SAME, EACH))}

    def findings(self, fitted, stats):
        size = float(fitted["y"].rms.mean())
        return [Correction("sway", size, "px", f"Columns moved by {size:.1f} px", "steady it")]


@pytest.mark.parametrize("rms_px", [0, 0.3])
def test_a_new_term_needs_no_other_module(monkeypatch, rms_px):
    light, psfs, truth = saturated_stack(128, 1e9)
    random = np.random.default_rng(0)
    shifts = random.normal(0, rms_px, (4, 1, 128))
    frames = random.poisson(((light + shifts * np.gradient(light, axis=1)) / 1e6).clip(0))
    without = deconvolve(frames, psfs)
    monkeypatch.setattr(estimate, "TERMS", [*estimate.TERMS, Sway()])
    found = deconvolve(frames, psfs)
    assert sizes_of(found) == ({"sway": pytest.approx(rms_px, rel=0.2)} if rms_px else {})
    errors = [relative_error(result.image, truth) for result in (found, without)]
    assert errors[0] <= (0.9 if rms_px else 1) * errors[1]
