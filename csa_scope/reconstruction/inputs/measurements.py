"""Calibrations from users' own files: a saturation curve, a power table, an image of beads."""

import math
import re
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.calibration.beads import BeadPsf, measure_psf
from csa_scope.calibration.geometry import Focus
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.saturation import SaturationCurve, SaturationFit, fit_curve
from csa_scope.errors import CalibrationError, InputError
from csa_scope.optics.pinhole import Pinhole
from csa_scope.optics.psf import Psf
from csa_scope.optics.saturation import SaturationLaw
from csa_scope.reconstruction.inputs.checks import as_stack, find_clipped
from csa_scope.storage.external.formats.recorded import channel_number, naming
from csa_scope.storage.external.images import Image, read_image
from csa_scope.storage.external.tables.table import read_table
from csa_scope.storage.files import require_free
from csa_scope.storage.ome_tiff import Series, write_ome_tiff

Shape = Literal["point", "line", "sheet", "volume"]
_ERRORS = r"dev|err|std|sigma|±|\bsd\b"


def fit_saturation(
    table: str | Path,
    model: str | SaturationLaw,
    *,
    geometry: Shape | None = None,
    power_column: str | None = None,
    signal_column: str | None = None,
    power_unit: str | None = None,
    pinhole: Pinhole | None = None,
) -> SaturationFit:
    """Fit P_sat to a table of signal against power, with a constant background.

    The model is the saturation law summed over all the dye in the focus.

    Args:
        table: A CSV, TSV or xlsx file.
        model: "cw", "two-photon", "measured", or a `SaturationLaw`.
        geometry: The shape of the dye in the focus. Without it a point is assumed, with a warning.
        power_column: The column's name, or its number from 1. Needed only if the header leaves a
            doubt.
        power_unit: "W", "mW", "uW" or "nW", if the table names none.
        signal_column: As `power_column`.
        pinhole: For a confocal curve, `Pinhole.of` an `Imaging` or a rig's `optics`.
    """
    law = (
        model if isinstance(model, SaturationLaw) else SaturationLaw.parse({"model": model}, "fit")
    )
    data = read_table(Path(table))
    two_columns = data.numeric[:1] if len(data.numeric) == 2 else []
    power = data.choose(power_column, data.power_columns() or two_columns, "‹power_column›")
    errors = data.find(_ERRORS, data.numeric)
    others = [c for c in data.numeric if c not in (power, *errors)]
    likely = data.find("signal|count|fluor|intens|pmt|rate|cps", others) or others
    signal = data.choose(signal_column, likely, "‹signal_column›")
    # One error column is taken for the signal's only if it follows that column.
    spread = data.values(signal + 1).tolist() if errors == [signal + 1] else None
    curve = SaturationCurve(
        powers_mw=data.powers_mw(power, power_unit).tolist(),
        signal=data.values(signal).tolist(),
        spread=spread,
    )
    # Without a pinhole, the sum over the focus depends on the PSF's shape but not on its size.
    na, nm = (pinhole.na, pinhole.wavelength_nm) if pinhole else (1, 500)
    focus = Focus.of(geometry or "point", Psf.ideal(na, nm, law.photons), pinhole)
    fit = fit_curve(curve, law, focus, geometry or "point", background=True)
    fit = fit.replace(wavelength_nm=_wavelength_nm(data.names[power]))
    if geometry:
        return fit
    assumed = (
        "The dye was taken to be a point, much smaller than the focus. If it is a line, a sheet "
        "or a volume, P_sat is far lower: give ‹geometry›."
    )
    return fit.replace(warnings=(assumed, *fit.warnings))


def read_power_table(
    table: str | Path, *, power_column: str | None = None, power_unit: str | None = None
) -> PowerTable:
    """Read the rising branch of a table of AOM drive volts and powers.

    Args:
        table: A CSV, TSV or xlsx file.
        power_column: The column's name, or its number from 1. Needed only if the header leaves a
            doubt.
        power_unit: "W", "mW", "uW" or "nW", if the table names none.
    """
    data = read_table(Path(table))
    unnamed, swept = data.unnamed_sweep()
    power = data.choose(power_column, data.power_columns() or swept, "‹power_column›")
    drives = data.find(r"volt|(?<![a-z])m?v(?![a-z])", [c for c in data.numeric if c != power])
    drives = drives or [c for c in unnamed if c != power]
    if len(drives) != 1:
        raise InputError(f"{table} needs exactly one column of drive voltage, such as 'Drive (V)'.")
    millivolts = data.find(r"(?<![a-z])mv(?![a-z])|millivolt", drives)
    volts = data.values(drives[0]) / (1e3 if millivolts else 1)
    distinct, which = np.unique(volts, return_inverse=True)
    powers_mw = np.bincount(which, data.powers_mw(power, power_unit)) / np.bincount(which)
    try:
        found = PowerTable.from_sweep(distinct, powers_mw)
    except CalibrationError:
        raise InputError(
            f"The power in {table} does not rise from dark over five drives."
        ) from None
    return found.replace(wavelength_nm=_wavelength_nm(data.names[power]))


def _wavelength_nm(column: str) -> float | None:
    """Read the wavelength that a column's name states, as "power_810nm_W" does."""
    stated = re.findall(r"(?<![\d.])[1-9]\d{2,3}(?:\.\d+)?(?=[ _]?nm(?![a-z]))", column.lower())
    return float(stated[0]) if len(stated) == 1 else None


def psf_from_beads(
    image: str | Path,
    *,
    pixel_nm: float | None = None,
    z_step_nm: float | None = None,
    bead_nm: float = 0.0,
    channel: int | str | None = None,
    series: int | None = None,
    photons: Literal[1, 2] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> BeadPsf:
    """Measure the PSF from an image or a z-stack of beads.

    Args:
        image: The file.
        pixel_nm: By default the file's own.
        z_step_nm: Between the planes, for the axial width. By default the file's own.
        bead_nm: The beads' diameter, which is removed from the width.
        channel: The channel with the beads: its number from 1, or its name.
        series: One image of a file that holds several, from 1.
        photons: How many are absorbed at once. By default, whichever fits the rings better.
        out: An OME-TIFF to write the PSF to, for `Imaging(psf=...)`.
        overwrite: Replace `out` if it exists.
    """
    if out:
        require_free(Path(out), overwrite, [Path(image)])
    read = read_image(Path(image), series)
    is_given = pixel_nm is not None
    pixel_nm = pixel_nm if is_given else read.scale.x_nm
    if pixel_nm is None:
        raise InputError(f"{image} has no pixel size. Give ‹pixel_nm›.")
    if not (0 < pixel_nm < math.inf and 0 <= bead_nm < math.inf):
        raise InputError("‹pixel_nm› must be positive, and ‹bead_nm› must not be negative.")
    planes, clipped = _bead_planes(read, channel, str(image))
    depth = max((n for a, n in read.sizes.items() if a[0] not in "CSYX"), default=1)
    if z_step_nm is not None and not (0 < z_step_nm < math.inf and 1 < depth == len(planes)):
        raise InputError("‹z_step_nm› must be positive, and needs a file with a single z-stack.")
    z_step_nm = z_step_nm or (read.scale.z_nm if read.sizes.get("Z") == len(planes) else None)
    if (aspect := read.scale.aspect) != 1 and math.isclose(pixel_nm, read.scale.x_nm or 0):
        zoom = (1, max(aspect, 1), max(1 / aspect, 1))  # to square pixels of the shorter side
        matrix, shape = (
            np.reciprocal(zoom),
            [int((n - 1) * z) + 1 for n, z in zip(planes.shape, zoom, strict=True)],
        )
        planes, clipped = (
            ndimage.affine_transform(values, matrix, output_shape=shape, order=order)
            for values, order in ((planes, 3), (clipped, 0))
        )
        pixel_nm /= zoom[2]
    found = measure_psf(planes, pixel_nm, photons, bead_nm, clipped, z_step_nm)
    if out:
        psf = found.psf.sample(pixel_nm, math.ceil(6 * found.psf.fwhm_long_nm / pixel_nm))
        sizes = dict(zip("YX", psf.shape, strict=True))
        write_ome_tiff(Path(out), Series([psf], sizes, pixel_nm, found.model_dump(exclude={"psf"})))
    unused = ("‹wavelength_nm›", "‹pixel_nm›") if is_given else ("‹wavelength_nm›",)
    return found.replace(warnings=[n for n in read.notes if not any(key in n for key in unused)])


def _bead_planes(image: Image, channel: int | str | None, source: str) -> tuple[Array, Array]:
    """Planes × y × x of one channel, and its clipped pixels."""
    pixels, axes = image.pixels, "".join(name[0] for name in image.sizes)
    clipped = find_clipped(pixels) if "S" not in axes else pixels == np.iinfo(np.uint8).max
    if "S" in axes and pixels.dtype.kind == "u":  # an RGB export: its colours, without alpha
        at = axes.index("S")
        pixels, clipped = (np.moveaxis(values, at, 0)[:3] for values in (pixels, clipped))
        pixels, clipped, axes = pixels.sum(0, np.float32), clipped.any(0), axes.replace("S", "")
    names = image.channels if "C" in axes or len(image.channels) == 1 else [""]
    if channel is None and len(names) > 1:
        raise InputError(
            f"{source} has {len(names)} channels. Choose one with ‹channel›, from 1{naming(names)}."
        )
    number = 1 if channel is None else channel_number(channel, names, source)
    if "C" in axes:
        pixels, clipped = (values.take(number - 1, axes.index("C")) for values in (pixels, clipped))
    shape = (-1, *pixels.shape[-2:])
    return as_stack(pixels.reshape(shape), f"beads in {source}"), clipped.reshape(shape)
