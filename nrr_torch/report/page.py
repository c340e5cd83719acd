"""report.html: one file, which needs no network."""

import re
from base64 import b64encode
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from nrr_torch.design import describe
from nrr_torch.errors import NrrError
from nrr_torch.report import methods, references, tables, wording
from nrr_torch.report.block_maps import block_maps, marks_in
from nrr_torch.report.explorer import MOST_COMPONENTS, Explorer
from nrr_torch.report.gallery import Gallery, Panel, findings_gallery, gallery
from nrr_torch.report.levels import LEVELS, Answer, Level, drawn_contrasts
from nrr_torch.report.robustness import robustness_of
from nrr_torch.report.style import Units
from nrr_torch.results.checks import REPLICATES
from nrr_torch.results.results import Results, analysis_of
from nrr_torch.results.subnetworks import THRESHOLD
from nrr_torch.run.store.directory import REPORT
from nrr_torch.run.store.files import saving

_PIXELS_PER_POINT = 1.4
_DOTS_PER_INCH = 130


class Picture(NamedTuple):
    """A figure as an image, in which nothing can run and no style can leak out."""

    source: str
    width: int  # pixels
    about: str
    caption: str

    @classmethod
    def of(cls, panel: Panel) -> "Picture":
        svg = panel.render("svg", _DOTS_PER_INCH)
        width_in_points = re.search(rb'<svg[^>]* width="([\d.]+)pt"', svg)
        assert width_in_points
        svg = re.sub(rb'<path d="[^"]*', _with_two_decimals, svg)
        return cls(
            source=f"data:image/svg+xml;base64,{b64encode(svg).decode()}",
            width=round(float(width_in_points[1]) * _PIXELS_PER_POINT),
            about=panel.about,
            caption=panel.caption,
        )


def _with_two_decimals(path: re.Match[bytes]) -> bytes:
    """A hundredth of a point is fine enough, and saves a third of the paths' bytes."""
    return re.sub(rb"(\.\d\d)\d+", rb"\1", path[0])


def write_report(fit: Results, path: Path) -> Path:
    """Write a fit's page to a file, or into a folder."""
    return write_page(lambda: render_page(fit), path, REPORT)


def write_page(render: Callable[[], str], path: Path, usual_name: str) -> Path:
    """Write a page to a file, or into a folder. A failure leaves an older page whole."""
    if path.is_dir():
        path /= usual_name
    elif path.suffix.lower() not in (".html", ".htm"):
        raise NrrError(
            f"The report is a web page, but {path} does not end in .html and is not a folder. "
            f"Give a name such as {usual_name}."
        )
    page = render()
    with saving(path) as draft:
        draft.write_text(page, "utf-8", errors="replace")
    return path


def render_page(fit: Results) -> str:
    """The whole page: templates/report.html, filled in."""
    analysis = analysis_of(fit)
    answers = [Answer.of(narrowed) for narrowed in drawn_contrasts(fit)]
    shows_every_contrast = len(answers) == len(analysis.contrasts)
    explorer = Explorer(answers)
    caveat = analysis.posterior.model.caveat
    checks = analysis.tables.brief_checks
    paragraph = methods.methods(fit)
    return template("report.html").render(
        title=wording.joined(["Networks", *analysis.trait_names]),
        trait=wording.joined(analysis.trait_names),
        model_warning=caveat.report if caveat else None,
        # The contrasts
        parts=[_contrast_part(answer, number, explorer) for number, answer in enumerate(answers)],
        all_contrasts=None if shows_every_contrast else tables.contrast_table(fit),
        data=explorer.data(),
        family=analysis.problem.family,
        directed=fit.cohort.directed,
        units=Units.of(fit),
        adjusted=len(analysis.problem.design.terms) > 1,
        threshold=THRESHOLD,
        # The cohort
        cohort=tables.cohort_facts(fit),
        subjects=len(fit.cohort),
        unobserved=any(batch.isnan().any() for batch in fit.cohort.networks.split(16)),
        pictures=_pictures(gallery(fit, answers[0])),
        # The predictive checks
        checks=tables.check_table(fit),
        with_baseline=(checks["predictor"] == "baseline").any(),
        replicates=REPLICATES,
        checked=checks["subject"].nunique(),
        # The diagnostics
        summary=fit.summary(),
        diagnostics=fit.diagnostics(),
        mixing=tables.diagnostic_table(fit),
        # The methods
        methods=paragraph,
        references=references.cited_in(paragraph),
        settings=methods.settings_used(fit),
        software=methods.software(),
    )


def template(name: str) -> Template:
    environment = Environment(
        loader=PackageLoader("nrr_torch.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["commas"] = "{:,}".format
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template(name)


def _contrast_part(answer: Answer, number: int, explorer: Explorer) -> dict[str, Any]:
    """What templates/contrast.html shows of the contrast with this number."""
    robustness = robustness_of(answer)
    return {
        "suffix": f"-{number + 1}" if number else "",
        "contrast": answer.contrast,
        "p": answer.omnibus.p,
        "headline": wording.headline(answer),
        "ladder": wording.ladder(answer),
        "terms": wording.terms(answer),
        "tested": describe.sentences(analysis_of(answer.fit).problem)[answer.contrast.name],
        "whole_brain": wording.whole_brain(answer),
        "levels": {
            level.noun: _level_part(answer, level, explorer)
            for level in LEVELS
            if len(answer.tables[level])
        },
        "block_maps": block_maps(answer, explorer),
        "marks": marks_in(answer),
        "hub": wording.hub(answer),
        "subnetworks": wording.subnetworks(answer),
        "components": tables.subnetwork_table(answer, MOST_COMPONENTS),
        "robustness": robustness,
        "forest": [Picture.of(panel) for panel in robustness.panels] if robustness else [],
        "pictures": _pictures(findings_gallery(answer, number, explorer.every)),
    }


def _level_part(answer: Answer, level: Level, explorer: Explorer) -> dict[str, Any]:
    table = tables.level_table(answer, level, explorer.rows)
    return {
        "about": wording.about(answer, level),
        "found": answer.found(level),
        "table": table._replace(items=explorer.items(level, table.items).tolist()),
        "with_curves": len(explorer.kept[level]),
    }


def _pictures(parts: Gallery) -> dict[str, list[Picture]]:
    return {part: [Picture.of(panel) for panel in panels] for part, panels in parts.items()}
