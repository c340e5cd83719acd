"""The report's section on robustness, and the forest plot of an effect's levels."""

from functools import partial
from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes

from nrr_torch.design.sites import site_column
from nrr_torch.errors import NrrError
from nrr_torch.report.forest import draw_forest, forest_size
from nrr_torch.report.gallery import Panel
from nrr_torch.report.levels import EDGES, Answer
from nrr_torch.report.style import axes_for, plain
from nrr_torch.results.results import Results, analysis_of
from nrr_torch.robustness import heterogeneity, influence, wording

# With more edges than this in all the scans, the sites are compared only on request.
_MOST_EDGES = 20_000_000
# A forest plot shows no more than this, so that a tiny site's interval does not hide the others.
_SHOWN = (-1.5, 3.5)


class Robustness(NamedTuple):
    """What the page says of one contrast."""

    sentences: list[str]
    cautions: list[str]
    panels: list[Panel]


def robustness_of(answer: Answer) -> Robustness | None:
    """The cheap checks of one contrast, or None if no edge is found to rise or fall."""
    if not answer.found(EDGES):
        return None
    analysis = analysis_of(answer.fit)
    checks = influence.sensitivity(analysis, answer.contrast)
    if checks["remaining"].isna().all():
        return None
    sentences = wording.about_checks(checks)
    by = site_column(analysis.problem)
    levels = None
    panels = []
    if by is not None:
        levels, sentence = _by_site(answer, by)
        sentences.append(sentence)
        panels = [] if levels is None else [forest_panel(levels, by)]
    return Robustness(sentences, wording.cautions(checks, levels, by), panels)


def _by_site(answer: Answer, by: str) -> tuple[pd.DataFrame | None, str]:
    """The table of the sites if there can be one, and a sentence on it or on why not."""
    if len(answer.fit.cohort) * len(answer.tables[EDGES]) > _MOST_EDGES:
        return None, f"To see whether each {by} shows the effect, run nrr heterogeneity."
    try:
        levels = heterogeneity.table(analysis_of(answer.fit), answer.contrast, by)
    except NrrError as error:
        return None, f"The effect could not be compared by {by}. {error}"
    return levels, wording.about_levels(levels, by)


def forest_panel(levels: pd.DataFrame, by: str) -> Panel:
    """The figure of one contrast's `heterogeneity`."""
    draw = partial(_draw_levels, levels, by)
    return Panel("heterogeneity", f"The effect in each {by}", draw, forest_size(len(levels)))


def plot_heterogeneity(fit: Results, by: str, *, ax: Axes | None = None) -> Axes:
    """Draw a forest plot of `fit.heterogeneity`: each level's effect over that of the others.

    Args:
        fit: a fit with one contrast. Choose one of several with `fit.select`.
        by: the column of the levels, such as "site".
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_for(fit, ax, (5.0, 4.5))
    analysis = analysis_of(fit)
    _draw_levels(heterogeneity.table(analysis, analysis.contrast, by), by, ax=ax)
    return ax


def _draw_levels(levels: pd.DataFrame, by: str, *, ax: Axes) -> None:
    labels = [f"{plain(row.level, 22)} ({row.subjects})" for row in levels.itertuples()]
    table = levels.assign(value=levels["slope"], marked=levels["p"] <= 0.05).set_axis(labels)
    draw_forest(table, f"The effect in each {plain(by, 20)}, over that in the rest", (0, 1), ax=ax)
    ax.set_ylabel(f"{plain(by, 20)} (people)")
    left, right = ax.get_xlim()
    slopes = [*levels["slope"].dropna(), 1.0]
    least = min(_SHOWN[0], min(slopes) - 0.2)
    most = max(_SHOWN[1], max(slopes) + 0.2)
    ax.set_xlim(max(min(left, -0.2), least), min(max(right, 1.2), most))
