"""An edge's or a block's curve along the trait, over the subjects' own values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import StrMethodFormatter
from torch import Tensor

from nrr_torch.cohort.pairs import pair_ends
from nrr_torch.cohort.regions import select
from nrr_torch.design.families import Family
from nrr_torch.design.problem import Problem
from nrr_torch.report.curves import Chart
from nrr_torch.report.style import (
    GREY,
    GROUP_COLOURS,
    INK,
    SMALL,
    Units,
    axes_for,
    label_axes,
    level_ticks,
    pair_title,
    plain,
    subject_dots,
)
from nrr_torch.results.prediction import Interval, mean_curve, observed_among, pairs_joining
from nrr_torch.results.results import Results, analysis_of

_POINTS = 21
# Edges held at once.
_PIECE = 2**22


def plot_trajectory(
    fit: Results, a: Any, b: Any, *, by: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the mean edge between two sets of regions along the trait, over the subjects' values.

    The line is the posterior mean from all the draws, with its pointwise 95% credible interval.
    Dots are the subjects' own values, and diamonds their means in up to six bins of the trait.

    Args:
        fit: a fit with one trait of interest. Choose one of several with `fit.select`.
        a: a region or a set of regions, as in `fit.trajectory`.
        b: the other. Directed edges run from `a` to `b`.
        by: another trait or a confound. There is then a curve for each of its levels, or at its
            10th and 90th percentiles. An interaction is drawn so by default.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_for(fit, ax)
    analysis = analysis_of(fit)
    pairs = observed_among(analysis.problem, pairs_joining(fit.cohort, a, b))
    trait, by_trait = analysis.axes(by)
    return draw_trajectory(fit, Chart.of(trait, by_trait), pairs, title_for(fit, a, b), ax=ax)


def title_for(fit: Results, a: Any, b: Any) -> str:
    """A title for two sets of regions, in the user's own words where there are some."""
    regions = fit.cohort.regions
    within = np.array_equal(select(regions, a), select(regions, b))
    return pair_title(_set_name(regions, a), _set_name(regions, b), within, fit.cohort.directed)


def _set_name(regions: pd.DataFrame, chosen: Any) -> str:
    if isinstance(chosen, str):
        return chosen
    if isinstance(chosen, Mapping):
        return " ".join(map(str, chosen.values()))
    names = regions["name"][select(regions, chosen)]
    return ", ".join(names) if len(names) <= 3 else f"{len(names)} regions"


def draw_trajectory(
    fit: Results, chart: Chart, pairs: Tensor, title: str, *, ax: Axes, every: int = 1
) -> Axes:
    """Draw the mean of some pairs, from one posterior draw in `every`."""
    analysis = analysis_of(fit)
    family = analysis.problem.family
    chart = chart.of_change(analysis.problem)
    label_axes(ax, plain(chart.trait.name, 30), _value_label(fit, len(pairs)), title)
    level_ticks(ax, chart.trait)

    working = _subject_means(analysis.problem, pairs)
    dots = family.shown(working).numpy()
    bin_means = family.shown(_bin_means(chart.bins, working)).numpy()
    all_curves = mean_curve(analysis.posterior, chart.given(_POINTS), pairs, every)
    count = len(chart.labels)
    by_curve = np.array(all_curves).reshape(3, count, -1).swapaxes(0, 1)  # [curves, 3, points]

    points = chart.points(_POINTS)
    # At a level, the curves stand side by side, and each has this much room.
    room = 0.0
    if chart.discrete:
        room = (points[1] - points[0]) * (0.3 if count == 1 else 0.6 / count)
    lines = []
    for curve, interval in enumerate(by_curve):
        colour = GROUP_COLOURS[curve % len(GROUP_COLOURS)]
        shift = room * (curve - (count - 1) / 2)
        subjects = chart.curve_of_subject == curve
        x = chart.trait.values.numpy()[subjects] + shift
        of_dots = colour if chart.by else GREY
        fan = 0.7 * room if chart.by else room
        if chart.person is not None:
            _join_scans(ax, x, dots[subjects], chart.person[subjects], of_dots)
            fan = 0.0
        subject_dots(ax, x, dots[subjects], of_dots, fan)
        # The space keeps matplotlib from hiding a level whose name starts with an underscore.
        label = f" {plain(chart.labels[curve], 16)}" if chart.by else "posterior mean"
        lines += _draw_curve(ax, chart, points + shift, Interval(*interval), colour, label)
        bins = chart.curve_of_bin == curve
        _draw_bin_means(
            ax, chart.bin_centres[bins] + shift, bin_means[bins], colour if chart.by else INK
        )

    if chart.by:
        ax.legend(handles=lines, fontsize=SMALL, handlelength=1, loc="best", edgecolor="none")
    _set_value_scale(ax, family, len(pairs))
    return ax


def _join_scans(ax: Axes, x: np.ndarray, y: np.ndarray, person: np.ndarray, colour: str) -> None:
    """Draw a line through each person's scans."""
    order = np.lexsort((x, person))
    starts = np.flatnonzero(np.diff(person[order])) + 1
    # One line that is broken by NaN draws far faster than a line for each person.
    broken = (np.insert(values[order].astype(float), starts, np.nan) for values in (x, y))
    ax.plot(*broken, color=colour, lw=0.5, alpha=0.4, zorder=1.5)


def _value_label(fit: Results, pairs: int) -> str:
    """What the upright axis shows. A count is a "typical count", and no plain mean."""
    value = Units.of(fit).value
    if analysis_of(fit).problem.family.logged:
        label = value if pairs == 1 else f"{value} per edge, of {pairs:,}"
    else:
        label = f"edge {value}" if pairs == 1 else f"mean {value} of {pairs:,} edges"
    return label.capitalize()


def _subject_means(problem: Problem, pairs: Tensor) -> Tensor:
    """Each subject's mean of the pairs that they have, on the working scale, [subjects]."""
    cohort = problem.cohort
    sources, targets = pair_ends(len(cohort.regions), "cpu", cohort.directed)
    means = []
    for networks in cohort.networks.split(max(1, _PIECE // len(pairs))):
        edges = networks[:, sources[pairs], targets[pairs]]
        means.append(problem.family.working(edges).nanmean(1))
    return torch.cat(means)


def _bin_means(bins: np.ndarray, values: Tensor) -> Tensor:
    """The mean of the values [subjects] in each of the bins [bins, subjects], passing over NaN."""
    seen = bins & ~values.isnan().numpy()
    counts = np.where(seen.any(1), seen.sum(1), np.nan)
    return torch.from_numpy(seen @ values.nan_to_num().numpy() / counts)


def _draw_curve(
    ax: Axes, chart: Chart, x: np.ndarray, curve: Interval, colour: str, label: str
) -> list[Line2D]:
    """Draw a line within its band, or at each level a dash within a bar. Give the mean's line."""
    if chart.discrete:
        count = len(chart.labels)
        ax.vlines(x, curve.low, curve.high, color=colour, alpha=0.3, lw=12 / count, zorder=2.5)
        dash = 16 / count**0.5
        return ax.plot(x, curve.mean, "_", ms=dash, mew=2, color=colour, label=label, zorder=3)
    ax.fill_between(x, curve.low, curve.high, color=colour, alpha=0.25, lw=0, zorder=2.5)
    return ax.plot(x, curve.mean, lw=2, color=colour, label=label, zorder=3)


def _draw_bin_means(ax: Axes, x: np.ndarray, means: np.ndarray, colour: str) -> None:
    ax.plot(x, means, "D", ms=4, mfc="white", mec=colour, zorder=4, label="bin means")


def _set_value_scale(ax: Axes, family: Family, pairs: int) -> None:
    """Show one edge over all that it can be, and counts that span a wide range on a log scale."""
    least = ax.dataLim.ymin
    most = ax.dataLim.ymax
    if family.limits and pairs == 1:
        low, high = family.limits
        ax.set_ylim(low - 0.05, high + 0.05)
    elif family.counted and most > 30 * (1 + least):
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.set_ylim(-0.15 if least < 1 else least / 1.5, 1.5 * most)
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:.0f}"))
