"""A short page, such as that of a decoding: templates/brief.html, filled in."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from nrr_torch.report.gallery import Panel
from nrr_torch.report.methods import software
from nrr_torch.report.page import Picture, template
from nrr_torch.report.references import cited_in
from nrr_torch.report.tables import plain_table


class Section(NamedTuple):
    heading: str = ""
    note: str = ""
    panels: Sequence[Panel] = ()
    table: pd.DataFrame | None = None


def render_brief(
    title: str,
    headlines: Sequence[str],
    cautions: Sequence[str],
    sections: Sequence[Section],
    methods: str,
) -> str:
    """The whole page."""
    rendered = [
        {
            "heading": section.heading,
            "note": section.note,
            "pictures": [Picture.of(panel) for panel in section.panels],
            "table": None if section.table is None else plain_table(section.table),
        }
        for section in sections
    ]
    return template("brief.html").render(
        title=title,
        headlines=headlines,
        cautions=cautions,
        sections=rendered,
        methods=methods,
        references=cited_in(methods),
        software=software(),
    )
