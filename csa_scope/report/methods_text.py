"""A paragraph for the methods section of a paper."""

from csa_scope.reconstruction.result import Result

_SOLVERS = {
    "csa": "jointly deconvolved with a non-negativity constraint, noise weighting and an adaptive "
    "curvature prior whose weight was chosen from the data",
    "deconv": "analysed by deconvolving one frame",
    "dsax": "combined by differential saturated excitation",
    "sax": "analysed by taking one harmonic",
    "paper": "jointly deconvolved by FISTA",
    "pinv": "combined by a regularised pseudoinverse",
}


def methods_paragraph(result: Result) -> str:
    stack, values = result.stack, result.summary()
    pixels = f" with {stack.pixel_nm:.4g} nm pixels" if stack.pixel_nm else ""
    what = f"z-stacks of {len(result.image)} planes" if stack.is_volume else "images"
    sentences = [f"{len(stack.frames)} {what} of the field were recorded{pixels}."]
    if saturation := stack.saturation:
        if saturation.harmonics:
            levels = (
                f"the mean and harmonics of a power modulated up to α = {values['alphas'][0]:.3g}"
            )
        else:
            levels = "at peak saturations α = " + ", ".join(f"{a:.3g}" for a in values["alphas"])
        order = ", interleaved line by line" if stack.interleaved else ""
        sentences.append(f"They were {levels}{order}.")
        known = f" with P_sat = {saturation.p_sat_mw:.3g} mW" if saturation.p_sat_mw else ""
        if fit := saturation.fit:
            low, high = fit.p_sat_95_mw
            known += (
                f" (95 % interval {low:.3g}–{high:.3g} mW, from a saturation curve summed over "
                f"the focus for a {fit.geometry})"
            )
        sentences.append(
            f"Effective PSFs were computed from the {saturation.law.model} saturation law{known} "
            f"and the unsaturated PSF ({saturation.psf_source})."
        )
    options = ", ".join(f"{key} {value}" for key, value in values["options"].items())
    sentences.append(
        f"The images were registered and {_SOLVERS[result.method.name]} ({values['software']}; "
        f"{options})."
    )
    if evidence := result.evidence:
        raw_nm = values["evidence"]["frc_nm"]["raw"]
        if evidence.problems:
            sentences.append("The imaging model did not explain the data.")
        elif evidence.resolution_px and result.resolution_nm and raw_nm:
            how = "taking the coarser of the nonlinear and the linear reconstruction"
            how = "laterally, from the linear combination in one plane" if stack.is_volume else how
            sentences.append(
                "Fourier ring correlation of two independent halves of the pixels (1/7 threshold) "
                f"gave {raw_nm:.0f} nm for the raw image and {result.resolution_nm:.0f} nm for the "
                f"result, {how}."
            )
    return " ".join(sentences)
