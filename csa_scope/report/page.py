"""report.html: one page, with every picture embedded."""

from pathlib import Path

from csa_scope.reconstruction.result import Result
from csa_scope.report.methods_text import methods_paragraph
from csa_scope.storage.files import write_text


def render(template: str, **values: object) -> str:
    """Fill in one of this folder's templates. Every value is escaped."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("csa_scope.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(template).render(values)


def write_report(result: Result, path: Path) -> None:
    from csa_scope.report import figures

    whole, result = result, result.plane()
    stack, profile = result.stack, figures.busiest_profile(result)
    drawn = {
        "comparison": figures.comparison(result, profile),
        "profile": figures.line_profile(result, profile),
        "epsfs": figures.epsfs(stack),
    }
    if stack.saturation and (stack.saturation.fit or not stack.saturation.harmonics):
        drawn["saturation"] = figures.saturation_curve(stack, stack.saturation)
    if result.evidence:
        drawn["frc"] = figures.ring_correlations(result.evidence, stack.pixel_nm)
        drawn["residuals"] = figures.residual_map(result.evidence)
    page = render(
        "report.html.j2",
        name=stack.name,
        paragraph=methods_paragraph(whole),
        shape=result.image.shape,
        planes=len(whole.image) if whole.stack.is_volume else None,
        window=whole.solution.window,
        has_curve=bool(stack.saturation and stack.saturation.fit),
        pictures={key: figures.as_data_url(figure) for key, figure in drawn.items()},
        **whole.summary(),
    )
    write_text(path, page)
