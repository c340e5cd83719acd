"""The page of a comparison of effects."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from nrr_torch.report.brief import Section, render_brief
from nrr_torch.report.gallery import Panel
from nrr_torch.report.methods import software
from nrr_torch.report.style import BLUE, GREY, SMALL, VERMILION, label_axes, plain
from nrr_torch.robustness.comparison import FLIPS, Comparison
from nrr_torch.robustness.wording import comparison_sentences

_MOST_DRAWN = 12


def render_comparison(comparisons: Sequence[Comparison]) -> str:
    """The whole page."""
    sections = []
    for one in comparisons[:_MOST_DRAWN]:
        panel = Panel("maps", "One map against the other", partial(_draw_maps, one), (3.0, 3.0))
        first_sentence, *rest = comparison_sentences(one.row)
        heading = f"{one.row['first']} and {one.row['second']}" if len(comparisons) > 1 else ""
        note = " ".join([first_sentence, *rest] if heading else rest)
        sections.append(Section(heading, note, [panel]))
    table = pd.DataFrame([one.row for one in comparisons]).drop(columns="note")
    return render_brief(
        title="How alike are the effects?",
        headlines=comparison_sentences(comparisons[0].row)[:1] if len(comparisons) == 1 else [],
        cautions=[],
        sections=[*sections, Section("The figures", table=table)],
        methods=(
            f"We compared the effects with {software()}. Each edge's effect was estimated by least "
            "squares, with a straight line for a numeric trait and each fit's own confounds. The "
            "maps' sums of squares and products were freed of their bias by subtracting the "
            "cluster-robust covariance of the estimates, which allows for people who are in both "
            "analyses. The correlation of the true maps and the slope were taken from those sums, "
            "with intervals from a multiplier bootstrap of people or groups. Where the edges were "
            f"on the same scale, equality of the maps was tested by {FLIPS} sign flips of the "
            "people's or groups' contributions."
        ),
    )


def _draw_maps(comparison: Comparison, *, ax: Axes) -> None:
    first, second = comparison.effects
    row: dict[str, Any] = comparison.row
    many = len(first) > 1000
    ax.plot(first, second, ".", ms=2 if many else 5, mew=0, alpha=0.4, color=BLUE, rasterized=True)
    ax.axhline(0, color=GREY, lw=0.6)
    ax.axvline(0, color=GREY, lw=0.6)
    if np.isfinite(row["slope"]):
        centre = float(first.mean()), float(second.mean())
        ax.axline(centre, slope=row["slope"], color=VERMILION, lw=1.4, label="the true maps' slope")
        ax.legend(frameon=False, fontsize=SMALL, loc="upper left")
    label_axes(
        ax,
        f"First: {plain(row['first'])}",
        f"Second: {plain(row['second'])}",
        "Each edge's least-squares effect",
    )
    ax.ticklabel_format(scilimits=(-2, 4))
