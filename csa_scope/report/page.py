"""report.html: one page, with every picture embedded."""

import base64
from pathlib import Path

from csa_scope.reconstruction.result import Result
from csa_scope.storage.files import write_text


def write_report(result: Result, path: Path) -> None:
    import jinja2

    from csa_scope.report import figures

    stack, profile = result.stack, figures.busiest_profile(result)
    drawn = {
        "comparison": figures.comparison(result, profile),
        "profile": figures.line_profile(result, profile),
        "epsfs": figures.epsfs(stack),
    }
    if stack.saturation:
        drawn["saturation"] = figures.saturation_curve(stack, stack.saturation)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("csa_scope.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = environment.get_template("report.html.j2").render(
        name=stack.name,
        shape=result.image.shape,
        has_curve=bool(stack.saturation and stack.saturation.fit),
        pictures={
            key: "data:image/png;base64," + base64.b64encode(figures.as_png(figure)).decode()
            for key, figure in drawn.items()
        },
        **result.summary(),
    )
    write_text(path, page)
