"""report.html: one file, which needs no network."""

import re
from base64 import b64encode
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from nrr_torch.design import describe
from nrr_torch.errors import NrrError
from nrr_torch.report import methods, references, tables, wording
from nrr_torch.report.block_maps import block_maps, marks_in
from nrr_torch.report.explorer import MOST_COMPONENTS, Explorer
from nrr_torch.report.gallery import Panel, findings_gallery, gallery
from nrr_torch.report.levels import LEVELS, Answer, drawn_contrasts
from nrr_torch.report.style import Units
from nrr_torch.results.checks import REPLICATES
from nrr_torch.results.results import Results, analysis_of
from nrr_torch.results.subnetworks import THRESHOLD
from nrr_torch.run.store.directory import REPORT
from nrr_torch.run.store.files import saving

_PIXELS_PER_POINT, _DOTS_PER_INCH = 1.4, 130


class Picture(NamedTuple):
    """A figure as an image, in which nothing can run and no style can leak out."""

    source: str
    width: int
    about: str
    caption: str

    @classmethod
    def of(cls, panel: Panel) -> "Picture":
        svg = panel.render("svg", _DOTS_PER_INCH)
        points = re.search(rb'<svg[^>]* width="([\d.]+)pt"', svg)
        assert points
        # A hundredth of a point is fine enough, and saves a third of the paths' bytes.
        svg = re.sub(rb'<path d="[^"]*', lambda x: re.sub(rb"(\.\d\d)\d+", rb"\1", x[0]), svg)
        source = f"data:image/svg+xml;base64,{b64encode(svg).decode()}"
        return cls(source, round(float(points[1]) * _PIXELS_PER_POINT), panel.about, panel.caption)


def _pictures(parts: dict[str, list[Panel]]) -> dict[str, list[Picture]]:
    return {part: [Picture.of(panel) for panel in each] for part, each in parts.items()}


def _part(answer: Answer, number: int, explorer: Explorer) -> dict[str, Any]:
    """What contrast.html shows."""
    levels = {}
    for level in LEVELS:
        if len(answer.tables[level]):
            table = tables.level_table(answer, level, explorer.rows)
            levels[level.noun] = {
                "about": wording.about(answer, level),
                "found": answer.found(level),
                "table": table._replace(items=explorer.items(level, table.items).tolist()),
                "with_curves": len(explorer.kept[level]),
            }
    return {
        "suffix": f"-{number + 1}" if number else "",
        "contrast": answer.contrast,
        "p": answer.omnibus.p,
        "headline": wording.headline(answer),
        "ladder": wording.ladder(answer),
        "terms": wording.terms(answer),
        "tested": describe.sentences(analysis_of(answer.fit).problem)[answer.contrast.name],
        "whole_brain": wording.whole_brain(answer),
        "levels": levels,
        "block_maps": block_maps(answer, explorer),
        "marks": marks_in(answer),
        "hub": wording.hub(answer),
        "subnetworks": wording.subnetworks(answer),
        "components": tables.subnetwork_table(answer, MOST_COMPONENTS),
        "pictures": _pictures(findings_gallery(answer, number, explorer.every)),
    }


def render_page(fit: Results) -> str:
    environment = Environment(
        loader=PackageLoader("nrr_torch.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["commas"] = "{:,}".format
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    analysis, answers = analysis_of(fit), [Answer.of(one) for one in drawn_contrasts(fit)]
    caveat, explorer = analysis.posterior.model.caveat, Explorer(answers)
    checks, paragraph = analysis.tables.brief_checks, methods.methods(fit)
    traits = list(dict.fromkeys(name for each in analysis.contrasts for name in each.given()))
    return environment.get_template("report.html").render(
        title=wording.joined(["Networks", *traits]),
        trait=wording.joined(traits),
        parts=[_part(x, n, explorer) for n, x in enumerate(answers)],
        all_contrasts=tables.contrast_table(fit)
        if len(answers) < len(analysis.contrasts)
        else None,
        data=explorer.data(),
        family=analysis.problem.family,
        directed=fit.cohort.directed,
        units=Units.of(fit),
        adjusted=len(analysis.problem.design.terms) > 1,
        threshold=THRESHOLD,
        summary=fit.summary(),
        diagnostics=fit.diagnostics(),
        model_warning=caveat and caveat.report,
        cohort=tables.cohort_facts(fit),
        pictures=_pictures(gallery(fit, answers[0])),
        unobserved=any(some.isnan().any() for some in fit.cohort.networks.split(16)),
        checks=tables.check_table(fit),
        with_baseline=(checks["predictor"] == "baseline").any(),
        mixing=tables.diagnostic_table(fit),
        replicates=REPLICATES,
        checked=checks["subject"].nunique(),
        subjects=len(fit.cohort),
        methods=paragraph,
        references=references.cited_in(paragraph),
        settings=methods.settings_used(fit),
        software=methods.software(),
    )


def write_report(fit: Results, path: Path) -> Path:
    """Write the page to a file, or into a folder. A failure leaves an older report whole."""
    if path.is_dir():
        path /= REPORT
    elif path.suffix.lower() not in (".html", ".htm"):
        raise NrrError(
            f"The report is a web page, but {path} does not end in .html and is not a folder. "
            "Give a name such as report.html."
        )
    page = render_page(fit)
    with saving(path) as draft:
        draft.write_text(page, "utf-8", errors="replace")
    return path
