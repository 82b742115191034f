from pathlib import Path

import pytest
import tifffile

from support import ALPHAS, saturated_stack


@pytest.mark.slow
def test_the_image_is_shown_and_exported_at_its_resolution(start):
    user = start()
    page = user.window.results
    tifffile.imwrite("stack.tif", saturated_stack(64)[0], photometric="minisblack")
    user.drop(Path("stack.tif").resolve())
    user.until(lambda: "4 frames" in page.form.about.text())
    user.type(page.form.levels, ", ".join(map(str, ALPHAS)))
    for field, text in {"na": 0.8, "wavelength_nm": 1035, "pixel_nm": 60}.items():
        user.type(page.form.fields[field], text)
    user.click(page.form.go)
    user.wait_solved()
    sharp, pane = page.view.comparison, page.view.panes["csa"]

    user.click(page.at_resolution)
    user.wait_solved()
    assert pane.title.text() == f"CSA, smoothed to {sharp.summary['resolution_nm']:.0f} nm"
    assert pane.image.max() < 0.9 * sharp.panels["csa"].image.max()
    user.save("image", "smooth.ome.tif")
    assert tifffile.imread("smooth.ome.tif") == pytest.approx(pane.image, rel=1e-4)

    user.click(page.at_resolution)
    user.wait_solved()
    assert pane.title.text() == "CSA"
    assert pane.image == pytest.approx(sharp.panels["csa"].image)
