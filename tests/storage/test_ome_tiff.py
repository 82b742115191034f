from xml.etree import ElementTree

import pytest
import tifffile

import csa_scope
from support import quick_plan


def elements(path, name):
    with tifffile.TiffFile(path) as tiff:
        return ElementTree.fromstring(tiff.ome_metadata).findall(f".//{{*}}{name}")


def test_raw_frames_and_results_carry_times_channel_names_and_users_text(scope):
    sequence = {"stage_positions": [{"x": 0, "y": 0, "name": "a\x01<b>&"}]}
    plan = quick_plan(64, timepoints=2, interval_s=60, sequence=sequence, p_sat_mw=20)
    run = scope.acquire(plan, "run")
    csa_scope.export(run, "raw.ome.tif")
    csa_scope.reconstruct(run, out="csa.ome.tif", evidence=False)
    for path, count in (("raw.ome.tif", 4), ("csa.ome.tif", 2)):
        times_s = [float(plane.get("DeltaT")) for plane in elements(path, "Plane")]
        assert (len(times_s), times_s[-1] - times_s[0]) == (count, pytest.approx(60, abs=1))
        assert all(channel.get("Name").endswith("PMT") for channel in elements(path, "Channel"))
        assert elements(path, "Image")[0].get("Name").startswith(r"a\x01<b>&")
