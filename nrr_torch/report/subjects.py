"""Figures of the subjects: their trait, their networks' measures, and the predictive checks."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nrr_torch.design.contrasts import Contrast
from nrr_torch.errors import check_choice
from nrr_torch.graphs.testing import tests
from nrr_torch.report.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    Units,
    axes_for,
    effect_span,
    label_axes,
    legend_above,
    level_ticks,
    plain,
    set_title,
    subject_dots,
    trait_label,
)
from nrr_torch.results.results import Results, analysis_of, each_contrast

_PERMUTATIONS = 999
_UNITS = {
    "density": "share of pairs",
    "transitivity": "share of triples",
    "mean path length": "edges",
}
# Each predictor's colour and marker. The model comes last, so that it is drawn on top.
_PREDICTORS = {"baseline": (ORANGE, "s"), "model": (BLUE, "o")}


def plot_trait(fit: Results, *, ax: Axes | None = None) -> Axes:
    """Draw the trait's histogram, with the two values between which effects are measured.

    Args:
        fit: a fit with one trait of interest. Choose one of several with `fit.select`.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_for(fit, ax)
    trait = analysis_of(fit).trait
    values = trait.values.numpy()
    distinct, counts = np.unique(values, return_counts=True)
    least_gap = np.diff(distinct).min()
    # Each value gets its own bar if they are few, and the bars would be wide enough to see.
    if len(distinct) <= 20 and least_gap >= np.ptp(distinct) / 40:
        ax.bar(distinct, counts, 0.8 * least_gap, color=BLUE, alpha=0.6)
    else:
        ax.hist(values, "sturges", color=BLUE, alpha=0.6, rwidth=0.94)
    unit = "scans" if analysis_of(fit).problem.groupings else "subjects"
    label_axes(ax, trait_label(fit), f"Number of {unit}")
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    level_ticks(ax, trait)
    if not trait.levels:
        _mark_effect_span(ax, each_contrast(fit)[0])
    return ax


def _mark_effect_span(ax: Axes, fit: Results) -> None:
    """Mark the two values of a numeric trait between which one contrast's effects are measured."""
    low, high = analysis_of(fit).contrast.points[[0, -1]].tolist()
    label = "effects span {} to {}".format(*effect_span(fit))
    ax.axvline(low, color=INK, lw=1, ls="dashed", label=label)
    ax.axvline(high, color=INK, lw=1, ls="dashed")
    legend_above(ax)


def plot_measure(fit: Results, measure: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a measure of each subject's network against the trait.

    With one contrast, it has the least-squares line under the fit's design, and a permutation p
    that is adjusted for all such measures.

    Args:
        fit: a fit with one trait of interest. Choose one of several with `fit.select`.
        measure: one of those in `fit.checks()`, such as "density" or "assortativity by lobe".
            docs/report.md defines them. Default: the first.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_for(fit, ax)
    measure = _choose_measure(fit, measure)
    analysis = analysis_of(fit)
    measures = analysis.tables.measures
    values = measures[measure].to_numpy()
    draw_scans(ax, fit, values, _name_with_unit(fit, measure))
    contrast, *other_contrasts = analysis.contrasts
    if not other_contrasts:
        test = partial(tests, analysis.problem, contrast, measures, _PERMUTATIONS)
        tested = analysis.tables.kept(("measure tests", contrast), test)
        draw_line(ax, contrast, values, tested.set_index("measure").loc[measure].to_dict())
    return ax


def draw_scans(ax: Axes, fit: Results, values: np.ndarray, name: str) -> None:
    """Draw a value of each scan against the trait."""
    trait = analysis_of(fit).trait
    label_axes(ax, trait_label(fit), name[0].upper() + name[1:])
    levels = level_ticks(ax, trait)
    fan = 0.0 if levels is None else 0.3 * (levels[1] - levels[0])
    subject_dots(ax, trait.values.numpy(), values, INK, fan)


def draw_line(ax: Axes, contrast: Contrast, values: np.ndarray, row: Mapping[Any, Any]) -> None:
    """Give a row of `tests` as the title, and draw a main effect's line through the means."""
    if np.isnan(row["effect"]):
        return
    told_p = "p < 0.001" if row["p"] < 0.001 else f"p = {row['p']:.3f}"
    set_title(ax, f"t = {row['t']:.1f}, familywise {told_p}")
    if contrast.by is not None:
        return
    x = contrast.trait.values.numpy()
    first, last = contrast.points[[0, -1]].tolist()
    compared = np.isin(x, [first, last]) if contrast.levels else np.ones(len(x), bool)
    compared &= np.isfinite(values)
    ends = np.array([x[compared].min(), x[compared].max()])
    line = values[compared].mean() + row["effect"] * (ends - x[compared].mean()) / (last - first)
    ax.plot(ends, line, color=BLUE, lw=2, zorder=3)


def plot_check(fit: Results, measure: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a measure's predictive mean and 95% interval against its observed value.

    Each subject has a mark for the model, and one for the baseline.

    Args:
        fit: any fit.
        measure: one of those in `fit.checks()`, such as "density" or "assortativity by lobe".
            docs/report.md defines them. Default: the first.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_for(fit, ax)
    measure = _choose_measure(fit, measure)
    return draw_check(fit, fit.checks(), measure, ax=ax)


def draw_check(fit: Results, checks: pd.DataFrame, measure: str, *, ax: Axes) -> Axes:
    """Draw one measure from a table like that of `fit.checks()`, which may lack the baseline."""
    table = checks[checks["measure"] == measure]
    for predictor, (colour, marker) in _PREDICTORS.items():
        rows = table[table["predictor"] == predictor]
        if rows.empty:
            continue
        observed, mean, low, high = rows[["observed", "mean", "low", "high"]].to_numpy().T
        # One line that is broken by NaN draws far faster than a line for each subject.
        intervals = np.stack([low, high, np.full_like(low, np.nan)], 1).ravel()
        ax.plot(observed.repeat(3), intervals, color=colour, lw=0.7, alpha=0.45, zorder=1)
        ax.plot(observed, mean, marker, ms=2.8, mew=0, color=colour, label=predictor)
    diagonal = [table["observed"].min(), table["observed"].max()]
    ax.plot(diagonal, diagonal, color=GREY, lw=1, ls="dashed", label="exact")
    unit = _unit(fit, measure) or "no unit"
    label_axes(ax, f"Observed {_name_with_unit(fit, measure)}", f"Predicted ({unit})")
    legend_above(ax)
    return ax


def _choose_measure(fit: Results, measure: str | None) -> str:
    """The measure that was asked for, if the fit has it, or by default the first."""
    measures = analysis_of(fit).tables.measures.columns.tolist()
    measure = measure or measures[0]
    check_choice("measure", measure, measures)
    return measure


def _unit(fit: Results, measure: str) -> str | None:
    if measure == "reciprocity":
        has_absent_edges = analysis_of(fit).problem.family.has_absent_edges
        return "share of edges" if has_absent_edges else "correlation"
    if measure.startswith(("mean weight", "spread of", "segregation")):
        return Units.of(fit).working
    return _UNITS.get(measure)


def _name_with_unit(fit: Results, measure: str) -> str:
    """A measure's name for an axis. One that names a grouping leaves no room for its unit."""
    unit = _unit(fit, measure)
    return f"{measure} ({unit})" if unit and " by " not in measure else plain(measure, 30)
