"""Vendors' formats, read by the libraries of the `vendor` extra."""

import struct
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

from csa_scope import InputError, describe
from csa_scope.storage.external.images import read_image
from support import SHARED, needs_shared

ZC = np.random.default_rng(0).integers(0, 4000, (3, 2, 12, 16)).astype("<u2")


def write_czi(path):
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(path)) as file:
        for z, c in np.ndindex(3, 2):
            file.write(ZC[z, c, ..., None], plane={"Z": z, "C": c, "T": 0})
        names = {0: "green", 1: "red"}
        file.write_metadata(channel_names=names, scale_x=50e-9, scale_y=70e-9, scale_z=400e-9)


def write_lif(path):
    pytest.importorskip("liffile")
    channels = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" '
        f'Min="0" Max="1" Unit="" LUTName="" IsLUTInverted="0" BytesInc="{c * 384}" BitInc="0"/>'
        for c in range(2)
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{size}" Origin="0" '
        f'Length="{(size - 1) * nm}e-9" Unit="m" BytesInc="{step}" BitInc="0"/>'
        for number, size, nm, step in ((1, 16, 50, 2), (2, 12, 70, 32), (3, 3, 400, 768))
    )
    xml = f"""<LMSDataContainerHeader Version="2"><Element Name="file"><Children>
    <Element Name="cell"><Data><Image><ImageDescription><Channels>{channels}</Channels>
    <Dimensions>{dimensions}</Dimensions></ImageDescription><Attachment Name="HardwareSetting">
    <ATLConfocalSettingDefinition NumericalAperture="1.4"><AotfList><Aotf>
    <LaserLineSetting LaserLine="488" IntensityDev="5"/><LaserLineSetting LaserLine="561"
    IntensityDev="0"/></Aotf></AotfList></ATLConfocalSettingDefinition></Attachment></Image></Data>
    <Memory Size="{ZC.nbytes}" MemoryBlockID="M"/></Element></Children></Element>
    </LMSDataContainerHeader>"""
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, ZC.nbytes, 0x2A, 1) + "M".encode("utf-16-le")
    path.write_bytes(head + block + ZC.tobytes())


def write_oif(path):
    pytest.importorskip("oiffile")
    text = '[ProfileSaveInfo]\nName="a"\nVersion="1"\n[Axis Parameter Common]\nAxisOrder="XYCZ"\n'
    for n, (axis, size) in enumerate(zip("XYCZTALP", (16, 12, 2, 3, 0, 0, 0, 0), strict=True)):
        text += f'[Axis {n} Parameters Common]\nAxisCode="{axis}"\nMaxSize={size}\n'
        text += 'Interval=400.0\nPixUnit="nm"\n'
    text += '[Reference Image Parameter]\nWidthConvertValue=0.05\nWidthUnit="um"\n'
    text += 'HeightConvertValue=0.07\nHeightUnit="um"\nValidBitCounts=12\n'
    path.write_text(text, "utf-16", newline="\r\n")
    Path(f"{path}.files").mkdir()
    for z, c in np.ndindex(3, 2):
        tifffile.imwrite(f"{path}.files/s_C{c + 1:03}Z{z + 1:03}.tif", ZC[z, c])


def write_obf(path):
    pytest.importorskip("msr_reader")
    raw = struct.pack("<10sLQL", b"OMAS_BF\n\xff\xff", 1, 26, 0)
    for c, name in enumerate((b"green", b"red")):
        data = ZC[:, c].tobytes() + struct.pack("<32L", 128, *[0] * 31)
        data += b"".join(struct.pack("<L12s", 12, b"ExpControl " + a) for a in (b"X", b"Y", b"Z"))
        head = struct.pack("<16sLL15L", b"OMAS_BF_STACK\n\xff\xff", 1, 3, 16, 12, 3, *[0] * 12)
        head += struct.pack("<30d", 16 * 50e-9, 12 * 70e-9, 3 * 400e-9, *[0] * 27)
        following = 0 if c else len(raw + head + name + data) + 44
        head += struct.pack("<5L3Q", 4, 0, 0, len(name), 0, 0, ZC[:, c].nbytes, following)
        raw += head + name + data
    path.write_bytes(raw)


WRITERS = {"a.czi": write_czi, "a.lif": write_lif, "a.oif": write_oif, "a.obf": write_obf}
RECORDED = {
    "a.czi": {"channels": ["green", "red"]},
    "a.lif": {"na": 1.4, "wavelengths_nm": [488, 488], "laser_percent": [5, 5]},
    "a.oif": {},
    "a.obf": {"channels": ["green", "red"]},
}


@pytest.mark.parametrize("name", WRITERS)
def test_pixels_axes_and_scale(name):
    WRITERS[name](Path(name))
    image = read_image(Path(name))
    assert image.sizes == {"Z": 3, "C": 2, "Y": 12, "X": 16}
    assert np.array_equal(image.pixels.swapaxes(0, list(image.sizes).index("Z")), ZC)
    expected = {"pixel_nm": 50, "pixel_y_nm": 70, "z_step_nm": 400} | RECORDED[name]
    assert {key: describe(name)[key] for key in expected} == expected


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_refused(name):
    WRITERS[name](path := Path(name))
    if name == "a.oif":
        Path("a.oif.files/s_C002Z003.tif").unlink()
    else:
        path.write_bytes(path.read_bytes()[:-1200])
    with pytest.raises(InputError, match="cut short"):
        read_image(path)


@needs_shared
def test_a_real_nikon_file(cli):
    pytest.importorskip("nd2")
    found = describe(path := SHARED / "data/formats/nikon_cluster.nd2")
    assert found["sizes"] == {"T": 3, "Z": 10, "C": 2, "Y": 31, "X": 38}
    assert (found["pixel_nm"], found["z_step_nm"]) == pytest.approx((167.8, 500), abs=0.1)
    assert (found["min"], found["max"]) == (0, 3033)
    chosen = ["--photons", 1, "--channel", 2, "--timepoint", 0, "--plane", 4]
    outcome = cli("reconstruct", path, "--out", "o.tif", *chosen)
    assert "Taken from the file: --na 0.95; --wavelength-nm 561" in outcome.err


@pytest.mark.parametrize(
    ("name", "library", "phrase"),
    [
        ("a.lif", "liffile", "Leica LIF"),
        ("a.CZI", "pylibCZIrw", "Zeiss CZI"),
        ("a.nd2", "nd2", "Nikon ND2"),
        ("a.oir", "oirfile", "Olympus OIR"),
        ("a.oif", "oiffile", "Olympus OIF"),
        ("a.msr", "msr_reader", "Abberior MSR"),
    ],
)
def test_without_the_extra_the_format_and_the_remedy_are_named(
    name, library, phrase, cli, monkeypatch
):
    for module in [module for module in sys.modules if ".formats.vendor." in module]:
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setitem(sys.modules, library, None)
    Path(name).write_bytes(bytes(99))
    assert cli("info", name).refused(phrase, ".[vendor]")


def test_a_format_without_a_reader_is_named(cli):
    Path("a.ims").write_bytes(bytes(99))
    assert cli("info", "a.ims").refused("Imaris", "OME-TIFF")
