"""report.html: one page, with every picture embedded."""

from pathlib import Path
from typing import Any

from csa_scope.errors import printable
from csa_scope.reconstruction.result import Result
from csa_scope.report.methods_text import methods_paragraph, origin_of, saturation_origin
from csa_scope.report.panels import Line, Panels
from csa_scope.storage.files import write_text
from csa_scope.wording import word_resolution


def render(template: str, **values: object) -> str:
    """Fill in one of this folder's templates. Every value is escaped."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("csa_scope.report", "."),
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(template).render(values)


def write_report(
    result: Result,
    path: str | Path,
    *,
    line: Line | None = None,
    zoom: Line | None = None,
    plane: int | None = None,
) -> None:
    """Write a result's report, as one HTML page.

    Args:
        result: What `reconstruct` returned.
        path: The file, which is replaced if it exists.
        line: That of the comparison, as for `figure`. Likewise `zoom`, and a volume's `plane`.
    """
    from csa_scope.report import comparison, evidence_figures, figures

    whole, result = result, result.plane()
    stack, evidence, summary = result.corrected, result.evidence, whole.summary()
    panels = Panels.of(whole, summary, whole.image, line, zoom, plane)
    drawn: dict[str, Any] = {
        "comparison": comparison.comparison_file(panels, "png", dpi=200),
        "epsfs": figures.epsfs(stack),
    }
    fit = None
    if saturation := whole.corrected.saturation:
        # A survey's fit holds the means of its frames, which are no measured curve.
        fit = saturation.fit if origin_of(saturation) in ("rig", "file") else None
        if fit or not saturation.harmonics:
            drawn["saturation"] = figures.saturation_curve(whole.corrected, saturation, fit)
    if psfs := result.given_and_fitted_psf:
        drawn["fitted"] = evidence_figures.given_and_fitted(*psfs, stack.pixel_nm)
    if evidence:
        drawn["residuals"] = evidence_figures.residual_map(evidence)
    if evidence and evidence.correlations:
        drawn["frc"] = evidence_figures.ring_correlations(evidence, stack.coarser_nm)
    if evidence and evidence.support is not None:
        image = result.image[result.solution.window or ...]
        drawn["support"] = evidence_figures.support_map(evidence.support, image, stack.pixel_nm)
    page = render(
        "report.html.j2",
        name=stack.name,
        paragraph=methods_paragraph(whole),
        shape=result.image.shape,
        planes=len(whole.image) if whole.stack.is_volume else None,
        window=whole.solution.window,
        has_control=whole.has_control,
        resolution=word_resolution(summary),
        has_curve=bool(fit),
        origin=saturation and saturation_origin(whole),
        pictures={key: figures.as_data_url(figure) for key, figure in drawn.items()},
        **summary,
    )
    write_text(Path(path), page)
