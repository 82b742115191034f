"""A paragraph for the methods section of a paper."""

from csa_scope.reconstruction.inputs.stack import Saturation
from csa_scope.reconstruction.result import Result
from csa_scope.wording import resolutions

_SOLVERS = {
    "csa": "jointly deconvolved with a non-negativity constraint, noise weighting and a curvature "
    "prior that follows the local slope and brightness, weighted by the evidence rule",
    "deconv": "analysed by deconvolving one frame",
    "dsax": "combined by differential saturated excitation",
    "sax": "analysed by taking one harmonic",
    "paper": "jointly deconvolved by FISTA",
    "pinv": "combined by a regularised pseudoinverse",
}
_ORIGINS = {
    "rig": "fitted to a saturation curve that was measured with the beam parked",
    "file": "fitted to a saturation curve that was read from a file",
    "survey": "fitted to the images of an earlier survey stack of the sample",
    "stack": "fitted to the mean brightness of this stack's own frames",
    "plan": "stated in the plan, and not measured for this run",
    "given": "given with the input, and not measured",
}


def origin_of(saturation: Saturation) -> str:
    """Say in one word how the saturation was known before the stack was solved."""
    if saturation.is_from_stack:
        return "stack"
    return saturation.origin or ("file" if saturation.fit else "given")


def saturation_origin(result: Result) -> str:
    """Say how P_sat, or else α, was found, and whether the stack then changed it."""
    given, used = result.stack.saturation, result.corrected.saturation
    assert given and used  # noqa: PT018
    origin, fit = origin_of(given), given.fit
    what = f"P_sat = {given.p_sat_mw:.3g} mW" if given.p_sat_mw else "The scale of α"
    text = f"{what} was {_ORIGINS[origin]}"
    if fit and origin in ("rig", "file"):
        dye = "the imaged structure" if fit.geometry == "structure" else f"a {fit.geometry} of dye"
        text += f", with the law summed over the focus for {dye}"
    if fit and origin in ("rig", "file", "survey"):
        text += " (statistical 95 % interval {:.3g}–{:.3g} mW)".format(*fit.p_sat_95_mw)
    if result.solution.focus:
        value = f", which gave {used.p_sat_mw:.3g} mW" if used.p_sat_mw else ""
        text += f". It was then refitted to this stack together with the PSF{value}"
    return f"{text}."


def methods_paragraph(result: Result) -> str:
    stack, values = result.corrected, result.summary()
    height = f" × {(stack.pixel_nm or 0) * stack.aspect:.4g}" * (stack.aspect != 1)
    pixels = f" with {stack.pixel_nm:.4g}{height} nm pixels" if stack.pixel_nm else ""
    what = f"z-stacks of {len(result.image)} planes" if stack.is_volume else "images"
    made, many = stack.recording, len(stack.frames) > 1
    verb = "simulated" if made.simulated else "recorded"
    subject = (
        f"{len(stack.frames)} {what} of the field were"
        if many
        else f"One {what.replace('images', 'image').replace('z-stacks', 'z-stack')} was"
    )
    facts = (
        (made.wavelength_nm, "excitation at {:g} nm"),
        (made.na, "NA {:g}"),
        (made.pinhole_airy_units, "a confocal pinhole of {:g} AU"),
        (made.emission_nm, "emission at {:g} nm"),
        (made.dwell_us, "a dwell of {:.4g} µs"),
        (made.dose_mj, "a dose of {:.3g} mJ"),
    )
    known = ", ".join(text.format(value) for value, text in facts if value)
    sentences = [f"{subject} {verb}{pixels}{f' ({known})' if known else ''}."]
    if saturation := stack.saturation:
        if saturation.harmonics:
            levels = (
                f"the mean and harmonics of a power modulated up to α = {values['alphas'][0]:.3g}"
            )
        else:
            levels = "at peak saturations α = " + ", ".join(f"{a:.3g}" for a in values["alphas"])
        order = ", interleaved line by line" if stack.interleaved else ""
        sentences.append(f"They were {levels}{order}.")
        sentences.append(
            f"Effective PSFs were computed from the {saturation.law.model} saturation law "
            f"and the unsaturated PSF ({saturation.psf_source})"
            + (", and multiplied by the pinhole's detection PSF." if saturation.pinhole else ".")
        )
        sentences.append(saturation_origin(result))
    if result.corrections:
        findings = "; ".join(c.finding[0].lower() + c.finding[1:] for c in result.corrections)
        sentences.append(f"The following were estimated from the data and allowed for: {findings}.")
    options = ", ".join(f"{key} {value}" for key, value in values["options"].items())
    solver = _SOLVERS[result.method.name]
    if result.method.name == "csa" and result.solution.measurement.is_coarse:
        solver = "denoised without deconvolution, since the pixels were too coarse for it"
    done = (
        f"images were registered and {solver}"
        if many
        else f"image was {solver.removeprefix('jointly ')}"
    )
    sentences.append(f"The {done} ({values['software']}; {options}).")
    if evidence := result.evidence:
        if evidence.problems:
            sentences.append("The imaging model did not explain the data.")
        elif quoted := resolutions(values):
            how = "taking the coarser of the nonlinear and the linear reconstruction"
            how = "laterally, from the linear combination in one plane" if stack.is_volume else how
            of = {"result": "the result", "control": "the top level deconvolved alone"}
            gave = ", ".join(f"{nm} for {of.get(k, 'the raw image')}" for k, nm in quoted.items())
            sentences.append(
                "After whitening any correlated noise, Fourier ring correlation of two independent "
                f"halves of the pixels (1/7 threshold, less one standard error) gave {gave}, {how}."
            )
    if result.smoothing:
        sentences.append(
            "The result was then smoothed laterally with a Gaussian whose full width at half "
            f"maximum, {result.smoothing.width}, equals the resolution of the unsmoothed result"
            + ("; it was not smoothed along z." if stack.is_volume else ".")
        )
    return " ".join(sentences)
