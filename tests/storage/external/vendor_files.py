"""Small files in vendors' layouts. An image is its axes, slowest first, with their sizes."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile


def pixels(sizes):
    return np.random.default_rng(0).integers(0, 4000, tuple(sizes.values())).astype("<u2")


def write_lif(path, images, lines=((488, 5), (561, 0))):
    """`images` maps names to sizes, in which a C is the channels."""
    pytest.importorskip("liffile")
    kinds = {"X": (1, 50), "Y": (2, 70), "Z": (3, 400), "T": (4, 1), "Λ": (9, 5), "L": (11, 1)}
    lit = "".join(f'<LaserLineSetting LaserLine="{nm}" IntensityDev="{p}"/>' for nm, p in lines)
    elements, blocks = "", b""
    for name, sizes in images.items():
        data = pixels(sizes)
        strides = dict(zip(sizes, data.strides, strict=True))
        channels = "".join(
            '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="1" '
            'NameOfMeasuredQuantity="" Unit="" LUTName="" IsLUTInverted="0" BitInc="0" '
            f'BytesInc="{c * strides.get("C", 0)}"/>'
            for c in range(sizes.get("C", 1))
        )
        dimensions = "".join(
            f'<DimensionDescription DimID="{kinds[a][0]}" NumberOfElements="{n}" Origin="0" '
            f'Length="{(n - 1) * kinds[a][1]}e-9" Unit="m" BytesInc="{strides[a]}" BitInc="0"/>'
            for a, n in reversed(sizes.items())
            if a != "C"
        )
        elements += f"""<Element Name="{name}"><Data><Image><ImageDescription>
        <Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>
        <Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition NumericalAperture="1.4">
        <AotfList><Aotf>{lit}</Aotf></AotfList></ATLConfocalSettingDefinition></Attachment></Image>
        </Data><Memory Size="{data.nbytes}" MemoryBlockID="{name}"/></Element>"""
        blocks += struct.pack("<IIBQBI", 0x70, 14 + 2 * len(name), 42, data.nbytes, 42, len(name))
        blocks += name.encode("utf-16-le") + data.tobytes()
    xml = f"""<LMSDataContainerHeader Version="2"><Element Name="file"><Children>{elements}
    </Children></Element></LMSDataContainerHeader>"""
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    Path(path).write_bytes(head + blocks)


def write_obf(path, images):
    """`images` maps names to sizes, or to a pair of sizes and pixels."""
    pytest.importorskip("msr_reader")
    raw = struct.pack("<10sLQL", b"OMAS_BF\n\xff\xff", 1, 26, 0)
    for number, (name, image) in enumerate(images.items(), 1):
        sizes, values = image if isinstance(image, tuple) else (image, pixels(image))
        axes, rest = list(sizes)[::-1], [0] * (15 - len(sizes))
        data = values.tobytes() + struct.pack("<32L", 128, *[0] * 31)
        for label in (f"ExpControl {axis}".encode() for axis in axes):
            data += struct.pack("<L", len(label)) + label
        lengths = [sizes[a] * {"X": 50e-9, "Y": 70e-9}.get(a, 400e-9) for a in axes]
        head = struct.pack("<16sLL", b"OMAS_BF_STACK\n\xff\xff", 1, len(axes))
        head += struct.pack("<15L30d", *map(sizes.get, axes), *rest, *lengths, *rest, *[0] * 15)
        following = (len(raw + head + data) + len(name) + 44) * (number < len(images))
        head += struct.pack("<5L3Q", 4, 0, 0, len(name), 0, 0, values.nbytes, following)
        raw += head + name.encode() + data
    Path(path).write_bytes(raw)


def write_oif(path, sizes, extra=""):
    """The last two axes lie in each TIFF."""
    pytest.importorskip("oiffile")
    order, values = "".join(reversed(sizes)), pixels(sizes)
    text = (
        f'[ProfileSaveInfo]\nName="a"\nVersion="1"\n[Axis Parameter Common]\nAxisOrder="{order}"\n'
    )
    for n, axis in enumerate("XYCZTALP"):
        text += f'[Axis {n} Parameters Common]\nAxisCode="{axis}"\nMaxSize={sizes.get(axis, 0)}\n'
        text += 'Interval=400.0\nPixUnit="nm"\n'
    text += '[Reference Image Parameter]\nWidthConvertValue=0.05\nWidthUnit="um"\n'
    text += 'HeightConvertValue=0.07\nHeightUnit="um"\nValidBitCounts=12\n'
    Path(path).write_text(text + extra, "utf-16", newline="\r\n")
    Path(f"{path}.files").mkdir()
    for at in np.ndindex(values.shape[:-2]):
        name = "".join(f"{axis}{n + 1:03}" for axis, n in sorted(zip(sizes, at, strict=False)))
        tifffile.imwrite(f"{path}.files/s_{name}.tif", values[at])


def write_czi(path, *channels):
    """Each channel has its own sizes."""
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(path)) as file:
        for c, sizes in enumerate(channels):
            values = pixels(sizes) + c
            for at in np.ndindex(values.shape[:-2]):
                plane = dict(zip(sizes, at, strict=False))
                file.write(values[at][..., None], plane={"Z": 0, "T": 0, "C": c} | plane)
        file.write_metadata(scale_x=50e-9, scale_y=50e-9, scale_z=400e-9)
