"""Take an overview at low power, find the cells in it, and record a CSA stack of each.

python find_and_zoom.py [RUN]

It runs on simulated cells. For your own, open your rig file and set the three sizes below.
"""

import sys

import numpy as np
from scipy import ndimage

import csa_scope
from csa_scope import Plan, Scan

FIELD_UM, SMALLEST_CELL_UM, PIXEL_NM = 60, 2, 80


def find_cells(image, field):
    """Yield the centre on the sample, and the height and width in µm, of each bright body."""
    pixel_um = field.pixel_nm / 1e3
    smooth = ndimage.gaussian_filter(image, 1)
    dark, bright = np.percentile(smooth, [20, 99])
    bodies, _ = ndimage.label(smooth > dark + 0.15 * (bright - dark))
    for rows, columns in ndimage.find_objects(bodies):
        size_um = np.array([rows.stop - rows.start, columns.stop - columns.start]) * pixel_um
        if size_um.min() >= SMALLEST_CELL_UM:
            middle = (rows.start + rows.stop - 1) / 2, (columns.start + columns.stop - 1) / 2
            yield field.place_um(*middle), size_um


def steps(scope):
    """csa-scope records each plan that this yields. The code between them runs in the dark."""
    overview = yield Plan(
        name="overview",
        powers_mw=[scope.config.low_power_mw],
        scan=Scan(size_px=2 * FIELD_UM, pixel_nm=500),
        reconstruct=False,
    )
    cells = find_cells(overview.stack()[0], overview.field())
    for number, (centre_um, size_um) in enumerate(cells, 1):
        size_px = np.ceil((size_um + 1) * 1e3 / PIXEL_NM).astype(int).tolist()
        yield Plan(
            name=f"cell {number}",
            centre_um=centre_um,
            scan=Scan(size_px=size_px, pixel_nm=PIXEL_NM),
        )


if __name__ == "__main__":
    rig = csa_scope.load_rig("simulated")
    rig = rig.replace(simulation=rig.simulation | {"sample": "yeast"})
    with csa_scope.Microscope(rig) as scope:
        run = scope.acquire(steps(scope), sys.argv[1] if sys.argv[1:] else "cells")
    for cell in run.steps[1:]:
        x_um, y_um = cell.field().centre_um
        print(
            f"{cell.name} at {x_um:.0f}, {y_um:.0f} µm: {'passed' if cell.passed() else 'FAILED'}"
        )
