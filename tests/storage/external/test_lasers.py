"""Only a laser that was on gives the wavelength, and never a dye's or a filter's peak."""

from pathlib import Path
from types import SimpleNamespace as Parts

import numpy as np
import pytest
import tifffile

from csa_scope import Imaging, InputError, describe, list_stacks, reconstruct
from csa_scope.storage.external.formats import lsm
from storage.external import vendor_files as files
from support import SHARED, needs_shared

YX = {"Y": 12, "X": 16}


def czi(monkeypatch, peak_nm, lasers):
    files.write_czi("a.czi", YX)
    sources = "".join(
        f"<LightSourceSettings><Wavelength>{nm}</Wavelength><Attenuation>0.98</Attenuation>"
        "</LightSourceSettings>"
        for nm in lasers
    )
    xml = f"""<Metadata><Information><Image><Dimensions><Channels><Channel>
    <ExcitationWavelength>{peak_nm}</ExcitationWavelength>
    <LightSourcesSettings>{sources}</LightSourcesSettings>
    </Channel></Channels></Dimensions></Image></Information></Metadata>"""
    monkeypatch.setattr("pylibCZIrw.czi.CziReader.raw_metadata", xml)
    return "a.czi"


def nd2(monkeypatch, peak_nm, lasers, line="Line:2; ExW:{}; Power:  2.0; On", frames=4):
    """No library writes ND2, so this stands in for what nd2 reads."""
    library = pytest.importorskip("nd2")
    text = "Metadata:\r\n Name: dye\r\n  Line:1; ExW:640; Power: 30.0; Off\r\n"
    channel = Parts(
        channel=Parts(name="dye", excitationLambdaNm=peak_nm),
        volume=Parts(
            axesCalibration=[0.05] * 3, axesCalibrated=[1] * 3, axesInterpretation=["distance"] * 3
        ),
        microscope=Parts(objectiveNumericalAperture=1.4, immersionRefractiveIndex=1.5),
    )

    class File:
        sizes, dtype, is_legacy = {"T": 2, "Z": 2} | YX, np.dtype("u2"), True
        attributes, metadata = Parts(sequenceCount=frames), Parts(channels=[channel])
        loop_indices = tuple({"T": t, "Z": z} for t, z in np.ndindex(2, 2))

        def __init__(self, path):
            self.text_info = {"description": text + "\r\n".join(map(line.format, lasers))}

        def __enter__(self):
            return self

        def __exit__(self, *error):
            pass

        def read_frame(self, number):
            return files.pixels(YX)

    monkeypatch.setattr(library, "ND2File", File)
    Path("a.nd2").write_bytes(bytes(9))
    return "a.nd2"


def scanning_nd2(monkeypatch, peak_nm, lasers):
    return nd2(monkeypatch, peak_nm, lasers, "CH2\t{{Laser Wavelength}}: {}\t{{Laser Power}}: 2.0")


@pytest.mark.parametrize("write", [czi, nd2, scanning_nd2])
@pytest.mark.parametrize(("lasers", "taken"), [([405], [405]), ([], None), ([405, 488], None)])
def test_a_dyes_peak_is_no_laser(write, lasers, taken, monkeypatch):
    found = describe(path := write(monkeypatch, 353, lasers))
    assert (found.get("wavelengths_nm"), found.get("laser_percent")) == (taken, taken and [2])
    if lasers[1:]:
        with pytest.raises(InputError, match=r"‹wavelength_nm›.*405, 488 nm"):
            list_stacks(path, Imaging(photons=1, na=1.4, pixel_nm=50))


@pytest.mark.parametrize(("write", "taken"), [(czi, [405]), (scanning_nd2, [405]), (nd2, None)])
def test_a_channel_may_name_its_own_laser_but_a_cameras_filter_may_not(write, taken, monkeypatch):
    assert describe(write(monkeypatch, 405, [405, 488])).get("wavelengths_nm") == taken


def test_an_aborted_nd2_keeps_its_whole_time_points(monkeypatch):
    found = describe(nd2(monkeypatch, 0, [], frames=3))
    assert found["sizes"] == {"Z": 2} | YX
    assert "3 of its 4 frames" in found["warnings"][0]
    with pytest.raises(InputError, match="cut short"):
        describe(nd2(monkeypatch, 0, [], frames=0))


@pytest.mark.parametrize(("setting", "taken"), [("", 405), ('Wavelength="810"', 810)])
def test_ome_puts_its_light_source_first(setting, taken):
    xml = f"""<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
    <Instrument><Laser ID="L" Wavelength="405"/></Instrument><Image><Pixels DimensionOrder="XYCZT"
    Type="uint16" SizeT="1" SizeZ="1" SizeC="1" SizeY="12" SizeX="16">
    <Channel ExcitationWavelength="353"><LightSourceSettings ID="L" {setting}/></Channel>
    <TiffData/></Pixels></Image></OME>"""
    tifffile.imwrite("a.tif", files.pixels(YX), description=xml, metadata=None)
    assert describe("a.tif")["wavelengths_nm"] == [taken]


def test_once_the_wavelength_is_given_the_doubt_is_not_repeated():
    files.write_lif("a.lif", {"cell": YX}, [(488, 5), (561, 2)])
    assert "488, 561 nm" in describe("a.lif")["warnings"][0]
    result = reconstruct("a.lif", Imaging(photons=1, wavelength_nm=488), evidence=False)
    assert not any("488, 561 nm" in warning for warning in result.warnings)


def test_each_track_of_an_lsm_lights_its_own_channels():
    tracks = [
        {
            "Acquire": used,
            "DetectionChannels": [{"Acquire": 1}] * detectors + [{"Acquire": 0}],
            "IlluminationChannels": [{"Wavelength": nm, "Power": 2.0}],
        }
        for nm, detectors, used in ((405, 1, 1), (633, 1, 0), (488, 2, 1))
    ]
    scan = {"Objective": "W Plan-Apochromat 20x/1,0 DIC D=0.17", "Tracks": tracks}
    recorded = lsm.recorded_in({"DimensionChannels": 3, "ScanInformation": scan}, [])
    assert ([own.wavelength_nm for own in recorded.channels], recorded.na) == ([405, 488, 488], 1)


@needs_shared
def test_real_files():
    pytest.importorskip("nd2")
    found = describe(SHARED / "data/formats/nikon_fitc_zstack.nd2")
    assert (found["sizes"], found["wavelengths_nm"]) == ({"Z": 11, "Y": 128, "X": 128}, [488])
    found = describe(SHARED / "data/formats/zeiss_spectral.lsm")
    assert (found["na"], found.get("wavelengths_nm")) == (1.4, None)
    assert "405, 488, 561, 633 nm" in found["warnings"][0]
