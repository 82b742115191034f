import numpy as np
import pytest
from scipy import ndimage

from csa_simulators.cells import cells, neurons

SIDE, WIDTH = 520, 8
"""As many focal widths as on the two-photon bench, on a coarser grid."""


def field(draw, seed):
    """The 32 widths that the demo scans."""
    image = draw(SIDE, WIDTH, np.random.default_rng(seed))
    return np.roll(image, 16 * WIDTH, axis=(0, 1))[: 32 * WIDTH, : 32 * WIDTH]


def share(image, dye):
    return np.mean(abs(image - dye) < 0.02)


@pytest.mark.parametrize("seed", range(8))
def test_the_field_holds_even_cytoplasm_a_nucleus_vesicles_and_the_cells_edge(seed):
    image = field(cells, seed)
    assert 0.2 < share(image, 1) < 0.5
    assert 0.07 < share(image, 2.5) < 0.14
    assert 0.1 < share(image, 0) < 0.45
    assert 15 < ndimage.label(image > 5)[1] < 80


@pytest.mark.parametrize("seed", range(8))
def test_the_field_holds_a_solid_dendrite_and_spines(seed):
    image = field(neurons, seed)
    middle = image[14 * WIDTH : 18 * WIDTH, 14 * WIDTH : 18 * WIDTH]
    assert share(middle, 1) > 0.1
    assert 0.5 < share(image, 0) < 0.8
    thick = ndimage.distance_transform_edt(image > 0.5) > 0.3 * WIDTH
    assert ndimage.label(thick)[1] > 10


@pytest.mark.parametrize("draw", [cells, neurons])
def test_they_repeat_without_a_seam(draw):
    image = draw(SIDE, WIDTH, np.random.default_rng(0))
    for lines in (image, image.T):
        steps = abs(lines - np.roll(lines, 1, axis=0)).mean(axis=1)
        assert 0 < steps[0] < steps[5:-5].max()
