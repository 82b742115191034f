"""Whether a calibration can be this rig's, however it was measured."""

from csa_scope.calibration.beads import BeadPsf
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.saturation import SaturationFit
from csa_scope.errors import CalibrationError, InputError
from csa_scope.hardware.rig_file import Optics
from csa_scope.reconstruction.inputs.stack import ideal_psf
from csa_scope.settings import Frozen


def check_against(optics: Optics, value: Frozen) -> list[str]:
    """Refuse a value that these optics cannot have given. Returns warnings for a doubtful one."""
    if isinstance(value, BeadPsf):
        return _check_width(value.psf.fwhm_nm, ideal_psf(optics).fwhm_nm)
    if isinstance(value, SaturationFit) and value.law.photons != optics.photons:
        raise InputError("That curve was fitted with another photon order than this rig's.")
    if isinstance(value, PowerTable | SaturationFit) and value.wavelength_nm:
        return _check_wavelength(value.wavelength_nm, optics.wavelength_nm)
    return []


def _check_width(fwhm_nm: float, ideal_nm: float) -> list[str]:
    if not 0.6 < fwhm_nm / ideal_nm < 2.5:
        raise CalibrationError(
            f"The spots are {fwhm_nm:.0f} nm wide, unlike a focus of about {ideal_nm:.0f} nm. "
            "Check the focus, the beads, and galvos.um_per_v or the file's pixel size."
        )
    text = (
        f"The measured PSF is {fwhm_nm:.0f} nm wide, where the optics allow {ideal_nm:.0f} nm. "
        "Check the focus and the alignment."
    )
    return [text] if fwhm_nm > 1.3 * ideal_nm else []


def _check_wavelength(stated_nm: float, rig_nm: float) -> list[str]:
    text = f"Those powers were measured at {stated_nm:g} nm, and the rig works at {rig_nm:g} nm."
    if abs(stated_nm / rig_nm - 1) > 0.01:
        raise CalibrationError(
            f"{text} Choose another ‹power_column›, or measure at the rig's wavelength."
        )
    return [text] if abs(stated_nm - rig_nm) >= 1 else []
