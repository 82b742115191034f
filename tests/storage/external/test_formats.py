"""Files as each program lays them out. The real ones are in `test_public_files`."""

import json
import re
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from csa_scope import InputError, describe
from csa_scope.storage.external.images import read_image
from support import SHARED, levels_of, needs_shared

TZC = np.random.default_rng(0).integers(0, 4000, (2, 3, 2, 12, 16)).astype(np.uint16)
SIZES = {"T": 2, "Z": 3, "C": 2, "Y": 12, "X": 16}
GREY = {"photometric": "minisblack"}


def assert_reads(path, pixels=TZC, sizes=SIZES, pixel_nm=50, z_nm=400):
    image = read_image(Path(path))
    assert list(image.sizes.items()) == list(sizes.items())
    assert np.array_equal(image.pixels, np.squeeze(pixels))
    assert (image.scale.x_nm, image.scale.z_nm) == pytest.approx((pixel_nm, z_nm))
    return image


def ome(body, attributes=""):
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{schema}" {attributes}>{body}</OME>'


def pixels_xml(data="", t=2, z=3, c=2):
    sizes = f'SizeT="{t}" SizeZ="{z}" SizeC="{c}" SizeY="12" SizeX="16"'
    scale = 'PhysicalSizeX="0.05" PhysicalSizeY="0.05" PhysicalSizeZ="0.4"'
    opening = f'<Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" {sizes} {scale}>'
    return f'<Image ID="Image:0">{opening}{data}</Pixels></Image>'


def write_pages(path, pages, **options):
    with tifffile.TiffWriter(path, byteorder=options.pop("byteorder", None)) as tiff:
        for page in pages.reshape(-1, 12, 16):
            tiff.write(page, metadata=None, contiguous=False, **options)


def write_ome_set(master):
    data = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="6"><UUID FileName="t{t}.ome.tif">urn:uuid:{t}'
        "</UUID></TiffData>"
        for t in range(2)
    )
    Path("set").mkdir()
    for t in range(2):
        pointer = f'<BinaryOnly MetadataFile="{master}" UUID="urn:uuid:0"/>'
        body = pixels_xml(data) if master in (None, f"t{t}.ome.tif") else pointer
        write_pages(f"set/t{t}.ome.tif", TZC[t], description=ome(body, f'UUID="urn:uuid:{t}"'))
    if master and master.endswith(".ome"):
        Path("set", master).write_text(ome(pixels_xml(data), 'UUID="urn:uuid:9"'))


@pytest.mark.parametrize("master", [None, "t0.ome.tif", "set.companion.ome"])
def test_a_multi_file_ome_tiff_from_any_of_its_files_and_with_one_missing(master):
    write_ome_set(master)
    for path in ("set/t0.ome.tif", "set/t1.ome.tif", "set"):
        assert_reads(path)
    both = ("set/t0.ome.tif", "set/t1.ome.tif")
    assert np.array_equal(
        levels_of(*both, levels=3, level_axis="Z", channel=2, at=(0, 1, 0)), TZC[1, :, 1]
    )
    Path("set/t1.ome.tif").unlink()
    with pytest.raises(InputError, match=r"files are missing: t1\.ome\.tif"):
        describe("set/t0.ome.tif")


def test_a_renamed_ome_tiff_and_one_with_positions():
    data = '<TiffData IFD="0" PlaneCount="12"><UUID FileName="old.tif">urn:uuid:1</UUID></TiffData>'
    write_pages("new.tif", TZC, description=ome(pixels_xml(data)))
    assert_reads("new.tif")
    with tifffile.TiffWriter("two.ome.tif") as tiff:
        for volume in TZC:
            tiff.write(volume, metadata={"axes": "ZCYX"}, **GREY)
    assert_reads("two.ome.tif", TZC, {"P": 2, "Z": 3, "C": 2, "Y": 12, "X": 16}, None, None)


@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"truncate": True}])
def test_signed_data_that_imagej_saved_again_keep_their_baseline(options):
    signed = TZC.astype(np.int16) - 100
    described = {"axes": "TZCYX", "unit": "um", "spacing": 0.4, "cf": 0, "c0": -32768.0, "c1": 1.0}
    stored = (signed.astype(int) + 32768).astype(np.uint16)
    tifffile.imwrite(
        "ij.tif", stored, imagej=True, resolution=(20, 20), metadata=described, **options
    )
    assert assert_reads("ij.tif", signed).pixels.dtype == np.int16


@pytest.mark.parametrize("compression", ["lzw", "zlib", "packbits", "zstd", "lzma"])
def test_compressions_and_axes_in_another_order(compression):
    moved = np.moveaxis(TZC[0, :, 0], 0, -1)
    tifffile.imwrite("a.tif", moved, compression=compression, metadata={"axes": "YXC"}, **GREY)
    tifffile.imwrite("b.tif", moved, compression=compression, byteorder=">", photometric="rgb")
    for name in ("a.tif", "b.tif"):
        assert np.array_equal(levels_of(name), TZC[0, :, 0])


@pytest.mark.parametrize("dpi", [1, 72, 96, 300, 1200])
def test_a_print_resolution_is_no_pixel_size(dpi):
    tifffile.imwrite("a.tif", TZC[0, 0, 0], resolution=(dpi, dpi), resolutionunit="inch")
    assert describe("a.tif")["pixel_nm"] is None


FIELD = "SI.hRoiManager.imagingFovUm = [-0.4 -0.3;0.4 -0.3;0.4 0.3;-0.4 0.3]\n"
STACK = "SI.hChannels.channelSave = [1;3]\nSI.hStackManager.stackZStepSize = -0.4\n" + FIELD


def test_scanimage_3_interleaves_its_channels():
    keys = {"numberOfChannelsSave": 2, "numberOfZSlices": 2, "numberOfFrames": 3, "zStepSize": 0.4}
    header = "state.configPath='C:\\a'\r" + "".join(f"state.acq.{k}={v}\r" for k, v in keys.items())
    write_pages("si.tif", TZC, description=header, resolution=(72, 72))
    assert_reads("si.tif", TZC, {"Z": 2, "T": 3, "C": 2, "Y": 12, "X": 16}, None)
    averaged = levels_of("si.tif", channel=2, average=True)
    assert averaged == pytest.approx(TZC[:, :, 1].mean(axis=1))


@pytest.mark.parametrize("old", [False, True], ids=["since 2016", "5.1"])
def test_scanimage_5_is_signed_and_its_flyback_frames_are_left_out(old):
    signed = TZC.astype(np.int16) - 300
    pages = np.concatenate([signed, np.full((2, 1, 2, 12, 16), 999, np.int16)], axis=1)
    header = STACK + "SI.hStackManager.numSlices = 3\nSI.hFastZ.enable = true\n"
    if old:
        header += "SI.hFastZ.numDiscardFlybackFrames = 1\nSI.hFastZ.discardFlybackFrames = true\n"
        write_pages(
            "si.tif",
            pages,
            description="frameNumbers = 1\n" + header.replace("SI.", "scanimage.SI."),
        )
    else:
        header += "SI.hStackManager.numFramesPerVolume = 3\n"
        header += "SI.hStackManager.numFramesPerVolumeWithFlyback = 4\n"
        write_pages("si.tif", pages, software=header, description="frameNumbers = 1")
    assert_reads("si.tif", signed)


def test_scanimage_files_that_are_aborted_cut_or_uncalibrated_say_so():
    header = STACK + "SI.hStackManager.numSlices = 4\nSI.hStackManager.framesPerSlice = 8\n"
    header += "SI.hScan2D.logAverageFactor = 8\nSI.objectiveResolution = 15\n"
    write_pages("si.tif", TZC, software=header)
    found = describe("si.tif")
    assert found["sizes"] == {"T": 6, "C": 2, "Y": 12, "X": 16}
    assert "aborted" in found["warnings"][0]
    assert "default objective" in found["warnings"][1]
    write_pages("si.tif", TZC.reshape(-1, 12, 16)[:-1], software=header)
    with pytest.raises(InputError, match="cut short"):
        describe("si.tif")


EXPERIMENT = """<ThorImageExperiment><Wavelengths><Wavelength name="ChanA"/>
<Wavelength name="ChanB"/></Wavelengths><ZStage steps="3" stepSizeUM="-0.4"/>
<Timelapse timepoints="2"/><LSM pixelX="16" pixelY="12" pixelSizeUM="0.05"/>
<Streaming enable="1" zFastEnable="1" flybackFrames="1"/></ThorImageExperiment>"""


@pytest.mark.parametrize("lost", ["ChanB_001_001_002_001", "Chan?_*_003_00?", "ChanB*"])
def test_thorimage_planes(lost):
    Path("thor").mkdir()
    Path("thor/Experiment.xml").write_text(EXPERIMENT)
    for t, z, c in np.ndindex(2, 3, 2):
        name = f"thor/Chan{'AB'[c]}_001_001_{z + 1:03}_{t + 1:03}.tif"
        write_pages(name, TZC[t, z, c], description=ome(pixels_xml()), compression="lzw")
    write_pages("thor/ChanA_Preview.tif", TZC[0, 0, 0])
    for path in ("thor", "thor/Experiment.xml", name):
        assert_reads(path)
    one_each = sorted(Path("thor").glob("ChanA_*_00?_002.tif"))
    assert np.array_equal(levels_of(*one_each, levels=3), TZC[1, :, 0])
    for file in Path("thor").glob(lost + ".tif"):
        file.unlink()
    with pytest.raises(InputError, match="files are missing: Chan"):
        describe("thor")


def test_thorimage_raw():
    Path("Experiment.xml").write_text(EXPERIMENT)
    np.concatenate([TZC, TZC[:, :1] * 0], axis=1).astype("<u2").tofile("Image_0001_0001.raw")
    assert_reads("Image_0001_0001.raw")
    Path("Image_0001_0001.raw").write_bytes(Path("Image_0001_0001.raw").read_bytes()[:-2])
    with pytest.raises(InputError, match="cut short"):
        describe(".")


@pytest.mark.parametrize("multipage", [False, True])
def test_prairie_view(multipage):
    Path("pv").mkdir()
    sequences = ""
    for t in range(2):
        frames = ""
        for number, z in enumerate([0, 1, 2][:: -1 if t else 1], start=1):
            files = ""
            for c in (1, 0):
                name = f"Z-001_Cycle{t + 1:05}_Ch{c + 1}_{1 if multipage else number:06}.ome.tif"
                tifffile.imwrite(
                    f"pv/{name}", TZC[t, z, c], append="force", metadata=None, ome=False
                )
                page = f'page="{number}" ' * multipage
                files += f'<File channel="{c + 1}" {page}filename="{name}"/>'
            frames += f'<Frame index="{number}">{files}</Frame>'
        sequences += (
            f'<Sequence type="TSeries ZSeries Element" bidirectionalZ="True">{frames}</Sequence>'
        )
    sizes = "".join(
        f'<IndexedValue index="{a}Axis" value="{v}"/>'
        for a, v in zip("XYZ", (0.05, 0.05, 0.4), strict=True)
    )
    state = (
        f'<PVStateShard><PVStateValue key="micronsPerPixel">{sizes}</PVStateValue></PVStateShard>'
    )
    Path("pv/Z-001.xml").write_text(f"<PVScan>{state}{sequences}</PVScan>", encoding="utf-8-sig")
    Path("pv/Z-001_Cycle00001_VoltageRecording_001.xml").write_text("<VRecSessionEntry/>")
    for path in ("pv", "pv/Z-001.xml", f"pv/{name}"):
        assert_reads(path)
    Path("pv", name).unlink()
    with pytest.raises(InputError, match=f"files are missing: {re.escape(name)}"):
        describe("pv")


@pytest.mark.parametrize(
    "name", ["img_channel{c:03}_position000_time{t:09}_z{z:03}.tif", "img_{t:09}_{n}_{z:03}.tif"]
)
def test_micro_managers_separate_files(name):
    summary = {
        "Frames": 2,
        "Slices": 3,
        "Channels": 2,
        "ChNames": ["Red", "GFP_1"],
        "z-step_um": 0.4,
    }
    text = json.dumps({"Summary": summary, "FrameKey-0-0-0": {"PixelSizeUm": 0.05}})
    Path("metadata.txt").write_text(text[:-1])
    for t, z, c in np.ndindex(2, 3, 2):
        write_pages(last := name.format(t=t, z=z, c=c, n=summary["ChNames"][c]), TZC[t, z, c])
    assert_reads(".")
    assert_reads(last)
    Path(last).unlink()
    with pytest.raises(InputError, match="missing"):
        describe(".")


@pytest.mark.parametrize("version", ["0.2", "0.4", "0.5", "bioformats2raw"])
def test_ome_zarr(version):
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    scale = [{"type": "scale", "scale": [1, 1, 400, 50, 50]}]
    described = {"datasets": [{"path": "fine"}]}
    if version != "0.2":
        described = {
            "axes": axes,
            "datasets": [{"path": "fine", "coordinateTransformations": scale}],
        }
    group = zarr.create_group("a.ome.zarr", zarr_format=3 if version == "0.5" else 2)
    group = group.create_group("0") if version == "bioformats2raw" else group
    attributes = {"multiscales": [described]}
    group.attrs.update({"ome": attributes} if version == "0.5" else attributes)
    group.create_array("fine", data=TZC.swapaxes(1, 2))
    sizes = {"T": 2, "C": 2, "Z": 3, "Y": 12, "X": 16}
    assert_reads(
        "a.ome.zarr", TZC.swapaxes(1, 2), sizes, *((None, None) if version == "0.2" else (50, 400))
    )


def huge_plane(path):
    tifffile.imwrite(path, TZC[0, 0, 0], metadata=None)
    with tifffile.TiffFile(path) as tiff:
        places = [tiff.pages[0].tags[name].valueoffset for name in ("ImageWidth", "ImageLength")]
    with Path(path).open("r+b") as file:
        for place in places:
            file.seek(place)
            file.write(struct.pack("<I", 900_000))


def huge_npy(path):
    with Path(path).open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (4, 10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.tif", huge_plane),
        (
            "a.tif",
            lambda p: write_pages(p, TZC, description=ome(pixels_xml("<TiffData/>", t=10**9))),
        ),
        (
            "a.tif",
            lambda p: write_pages(p, TZC, description="ImageJ=1.5\nimages=9\nframes=2000000000"),
        ),
        ("a.zarr", lambda p: zarr.create_array(p, shape=(10**5, 4096, 4096), dtype="u2")),
        ("a.npy", huge_npy),
    ],
)
def test_a_header_that_claims_too_much_is_refused(name, write):
    write(name)
    with pytest.raises(InputError, match="claims"):
        describe(name)


WRITERS = {
    "ome": {"ome": True, "metadata": {"axes": "TZCYX"}},
    "imagej": {"imagej": True},
    "big imagej": {"imagej": True, "truncate": True},
    "lzw": {"compression": "lzw", "metadata": None},
    "tiled": {"tile": (16, 16), "bigtiff": True},
}


@pytest.mark.parametrize("kind", [*WRITERS, "scanimage", "npy"])
def test_a_file_that_is_cut_anywhere_is_refused_or_whole(kind):
    path = Path("a.npy" if kind == "npy" else "a.tif")
    if kind == "npy":
        np.save(path, TZC)
    elif kind == "scanimage":
        write_pages(path, TZC, software=STACK)
    else:
        tifffile.imwrite(path, TZC, **GREY | WRITERS[kind])
    raw, refused = path.read_bytes(), 0
    for length in np.linspace(0, len(raw) - 1, 24).astype(int):
        path.write_bytes(raw[:length])
        try:
            pixels = read_image(path).pixels
        except InputError as error:
            assert re.search("damaged|cut short", str(error)), error  # noqa: PT017
            refused += 1
        else:
            assert np.array_equal(pixels.ravel(), TZC.ravel()), length
    assert refused > 12


def test_unclear_axes_and_channels_name_their_flags():
    tifffile.imwrite("a.tif", TZC, imagej=True)
    for options, phrase in (
        ({}, r"‹level_axis› \(T or Z or C\), and the channel with ‹channel›"),
        ({"channel": 1}, r"‹level_axis› \(T or Z\)\."),
        ({"level_axis": "z"}, "has 2 channels. Choose one with ‹channel›"),
        ({"level_axis": "Z", "channel": 3}, "no channel 3"),
        ({"level_axis": "P"}, "cannot be P"),
    ):
        with pytest.raises(InputError, match=phrase):
            levels_of("a.tif", **options)
    assert np.array_equal(levels_of("a.tif", level_axis="C", at=(0, 1, 2)), TZC[1, 2])
    for number in range(3):
        tifffile.imwrite(f"p{number}.tif", TZC[0, :, 0] + number, **GREY)
    files = [f"p{number}.tif" for number in range(3)]
    with pytest.raises(InputError, match="‹level_axis=files›"):
        levels_of(*files, levels=3)
    stack = levels_of(*files, levels=3, level_axis="files", at=(0, 0, 2))
    assert np.array_equal(stack, [TZC[0, 2, 0] + number for number in range(3)])


PUBLIC = {
    "objects/sted_*.tif": ({"Y": 224, "X": 224}, None),
    "beads/beads_200nm*": ({"Z": 34, "Y": 512, "X": 512}, 108.3),
    "beads/lightsheet*": ({"Z": 61, "Y": 128, "X": 128}, None),
    "formats/thorimage_zstack": ({"Z": 3, "C": 2, "Y": 128, "X": 128}, 593),
    "formats/thorimage_zstack/*": ({"Z": 3, "C": 2, "Y": 128, "X": 128}, 593),
    "formats/*MMStack*": ({"P": 2, "T": 10, "Y": 256, "X": 256}, 5230.4),
    "formats/thorimage_raw": ({"T": 5, "C": 2, "Y": 256, "X": 256}, 2345),
    "formats/prairie_linescan_ch2": ({"cycles": 10, "T": 501, "X": 40}, 589.4),
    "formats/*.zarr.zip": ({"C": 2, "Y": 128, "X": 128}, None),
    "formats/*.lsm": ({"C": 28, "Y": 256, "X": 256}, 131.8),
    "multi_psf/*": ({"C": 32, "Y": 316, "X": 316}, 42.61),
    "curves/saturation*": ({"rows": 22, "columns": 3}, None),
    "curves/pockels_2022*": ({"rows": 49, "columns": 2}, None),
    "curves/pockels_3*": ({"rows": 31, "columns": 4}, None),
    "curves/aom*": ({"rows": 95, "columns": 4}, None),
}


@needs_shared
@pytest.mark.parametrize("pattern", PUBLIC)
def test_public_files(pattern):
    sizes, pixel_nm = PUBLIC[pattern]
    paths = list((SHARED / "data").glob(pattern))
    assert paths
    for path in paths:
        found = describe(path)
        assert (found["sizes"], found["pixel_nm"]) == (
            sizes,
            pixel_nm and pytest.approx(pixel_nm, rel=1e-3),
        )
        if path.suffix in (".tif", ".lsm") and "Chan" not in path.name:
            assert np.array_equal(read_image(path).pixels, tifffile.imread(path))


@needs_shared
def test_public_files_that_are_incomplete():
    formats = SHARED / "data/formats"
    shutil.copytree(
        formats / "thorimage_zstack", "thor", ignore=shutil.ignore_patterns("ChanB*2_0001*")
    )
    with pytest.raises(InputError, match=r"missing: ChanB_0001_0001_0002_0001\.tif"):
        describe("thor/ChanA_0001_0001_0001_0001.tif")
    for path in (*formats.glob("*.lsm"), *formats.glob("*.tif")):
        Path(path.name).write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        with pytest.raises(InputError, match="cut short"):
            describe(path.name)
