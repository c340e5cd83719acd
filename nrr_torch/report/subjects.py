"""Figures of the subjects: their trait, their networks' measures, and the predictive checks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nrr_torch.errors import check_choice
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
    subject_dots,
    trait_label,
)
from nrr_torch.results.results import Results, analysis_of, each_contrast

_UNITS = {
    "density": "share of pairs",
    "transitivity": "share of triples",
    "mean path length": "edges",
}


def plot_trait(fit: Results, *, ax: Axes | None = None) -> Axes:
    """Draw the trait's histogram, with the two values between which effects are measured.

    Args:
        fit: a fit with one trait of interest. Choose one of several with `fit.select`.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_for(fit, ax)
    trait = analysis_of(fit).trait.values.numpy()
    levels, counts = np.unique(trait, return_counts=True)
    if len(levels) <= 20 and np.diff(levels).min() >= np.ptp(levels) / 40:
        ax.bar(levels, counts, 0.8 * np.diff(levels).min(), color=BLUE, alpha=0.6)
    else:
        ax.hist(trait, "sturges", color=BLUE, alpha=0.6, rwidth=0.94)
    label_axes(ax, trait_label(fit), "Number of subjects")
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    level_ticks(ax, analysis_of(fit).trait)
    if not analysis_of(fit).trait.levels:
        low, high = analysis_of(fit).contrasts[0].points[[0, -1]].tolist()
        words = "effects span {} to {}".format(*effect_span(each_contrast(fit)[0]))
        ax.axvline(low, color=INK, lw=1, ls="dashed", label=words)
        ax.axvline(high, color=INK, lw=1, ls="dashed")
        legend_above(ax)
    return ax


def plot_measure(fit: Results, measure: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a measure of each subject's network against the trait.

    Args:
        fit: a fit with one trait of interest. Choose one of several with `fit.select`.
        measure: one of those in `fit.checks()`, such as "density" or "assortativity by lobe".
            docs/report.md defines them. Default: the first.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_for(fit, ax)
    check_choice(
        "measure",
        measure := measure or analysis_of(fit).tables.measures.columns[0],
        list(analysis_of(fit).tables.measures),
    )
    label_axes(ax, trait_label(fit), _label(fit, measure))
    trait, values = analysis_of(fit).trait, analysis_of(fit).tables.measures[measure].to_numpy()
    places = level_ticks(ax, trait)
    fan = 0.0 if places is None else 0.3 * (places[1] - places[0])
    subject_dots(ax, trait.values.numpy(), values, INK, fan)
    return ax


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
    check_choice(
        "measure",
        measure := measure or analysis_of(fit).tables.measures.columns[0],
        list(analysis_of(fit).tables.measures),
    )
    return draw_check(fit, fit.checks(), measure, ax=ax)


def draw_check(fit: Results, checks: pd.DataFrame, measure: str, *, ax: Axes) -> Axes:
    table = checks[checks["measure"] == measure]
    for predictor, colour, marker in (("baseline", ORANGE, "s"), ("model", BLUE, "o")):
        if (rows := table[table["predictor"] == predictor]).empty:
            continue
        observed, mean, low, high = rows[["observed", "mean", "low", "high"]].to_numpy().T
        # One broken line draws far faster than a line for each subject.
        ends = np.stack([low, high, np.full_like(low, np.nan)], 1).ravel()
        ax.plot(observed.repeat(3), ends, color=colour, lw=0.7, alpha=0.45, zorder=1)
        ax.plot(observed, mean, marker, ms=2.8, mew=0, color=colour, label=predictor)
    span = [table["observed"].min(), table["observed"].max()]
    ax.plot(span, span, color=GREY, lw=1, ls="dashed", label="exact")
    label_axes(
        ax, f"Observed {_words(fit, measure)}", f"Predicted ({_unit(fit, measure) or 'no unit'})"
    )
    legend_above(ax)
    return ax


def _unit(fit: Results, measure: str) -> str | None:
    if measure == "reciprocity":
        return (
            "share of edges" if analysis_of(fit).problem.family.has_absent_edges else "correlation"
        )
    weighted = measure.startswith(("mean weight", "spread of", "segregation"))
    return Units.of(fit).working if weighted else _UNITS.get(measure)


def _words(fit: Results, measure: str) -> str:
    unit = _unit(fit, measure)
    return f"{measure} ({unit})" if unit and " by " not in measure else plain(measure, 30)


def _label(fit: Results, measure: str) -> str:
    words = _words(fit, measure)
    return words[0].upper() + words[1:]
