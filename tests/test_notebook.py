import base64
import re

import imagecodecs

import csa_scope
from support import quick_plan, result_of, saturated_stack


def pictures(page):
    found = re.findall(r"base64,([^\"]+)", page)
    return [imagecodecs.png_decode(base64.b64decode(text)) for text in found]


def test_a_run_shows_its_pictures_and_figures(demo):
    page = demo.run._repr_html_()
    assert [p.shape[:2] for p in pictures(page)] == [demo.run.info.shape] * 2
    assert f"{demo.run.info.p_sat_mw:.3g} mW" in page
    assert "The model explains the data" in page


def test_a_run_without_a_result_shows_its_raw_frame(scope):
    assert len(pictures(scope.acquire(quick_plan(), "run")._repr_html_())) == 1


def test_a_result_shows_its_resolution_and_its_name_as_text():
    frames, psfs, _ = saturated_stack()
    result = result_of(frames, path="a&b.tif")
    assert f"{result.resolution_nm:.0f} nm" in (page := result._repr_html_())
    assert "a&amp;b.tif" in page
    assert len(pictures(csa_scope.deconvolve(frames, psfs)._repr_html_())) == 2
