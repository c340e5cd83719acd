"""An edge's or a block's curve along the trait, over the subjects' own values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter
from torch import Tensor

from nrr_torch.cohort.pairs import pair_ends
from nrr_torch.cohort.regions import select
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
from nrr_torch.results import prediction
from nrr_torch.results.results import Results, analysis_of

_POINTS, _PIECE, _MEAN = 21, 2**22, "posterior mean"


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
    pairs, chart = prediction.pairs_joining(fit.cohort, a, b), Chart.of(*analysis_of(fit).axes(by))
    pairs = prediction.observed_among(analysis_of(fit).problem, pairs)
    return draw_trajectory(fit, chart, pairs, title_for(fit, a, b), ax=ax)


def title_for(fit: Results, a: Any, b: Any) -> str:
    """A title for two sets of regions, in the user's own words where there are some."""
    regions = fit.cohort.regions

    def name(chosen: Any) -> str:
        if isinstance(chosen, str):
            return chosen
        if isinstance(chosen, Mapping):
            return " ".join(map(str, chosen.values()))
        names = regions["name"][select(regions, chosen)]
        return ", ".join(names) if len(names) <= 3 else f"{len(names)} regions"

    within = np.array_equal(select(regions, a), select(regions, b))
    return pair_title(name(a), name(b), within, fit.cohort.directed)


def draw_trajectory(
    fit: Results, chart: Chart, pairs: Tensor, title: str, *, ax: Axes, every: int = 1
) -> Axes:
    """Draw the mean of some pairs, from one posterior draw in `every`."""
    cohort, family, value = fit.cohort, analysis_of(fit).problem.family, Units.of(fit).value
    source, target = (end[pairs] for end in pair_ends(len(cohort.regions), "cpu", cohort.directed))
    pieces = cohort.networks.split(max(1, _PIECE // len(pairs)))
    working = torch.cat([family.working(x[:, source, target]).nanmean(1) for x in pieces])
    mean, seen = "" if family.counted else "mean ", chart.bins & ~working.isnan().numpy()
    what = f"edge {value}" if len(pairs) == 1 else f"{mean}{value} of {len(pairs):,} edges"
    what = what.removeprefix("edge " * (not mean)).capitalize()
    label_axes(ax, plain(chart.trait.name, 30), what, title)
    level_ticks(ax, chart.trait)

    draws = [
        x.mean(-1) for x in analysis_of(fit).posterior.curves(chart.given(_POINTS), pairs, every)
    ]
    curves = np.array(prediction.shown_interval(torch.cat(draws), family))
    at, count, (places, owners) = chart.points(_POINTS), len(chart.labels), chart.bin_places
    heights = seen @ working.nan_to_num().numpy() / np.where(seen.any(1), seen.sum(1), np.nan)
    dots, heights = family.shown(working).numpy(), family.shown(torch.from_numpy(heights)).numpy()
    # Under a level, the groups stand side by side.
    room = chart.discrete * (at[1] - at[0]) * (0.3 if count == 1 else 0.6 / count)
    for group, (middle, low, high) in enumerate(curves.reshape(3, count, -1).swapaxes(0, 1)):
        colour, shift = GROUP_COLOURS[group % len(GROUP_COLOURS)], room * (group - (count - 1) / 2)
        label, own = (
            f" {plain(chart.labels[group], 16)}" if chart.by else _MEAN,
            chart.groups == group,
        )
        x, fan = chart.trait.values.numpy()[own] + shift, room * (0.7 if chart.by else 1)
        subject_dots(ax, x, dots[own], colour if chart.by else GREY, fan)
        look: Any = {"color": colour, "label": label, "zorder": 3}
        if chart.discrete:
            ax.vlines(at + shift, low, high, color=colour, alpha=0.3, lw=12 / count, zorder=2.5)
            ax.plot(at + shift, middle, "_", ms=16 / count**0.5, mew=2, **look)
        else:
            ax.fill_between(at, low, high, color=colour, alpha=0.25, lw=0, zorder=2.5)
            ax.plot(at, middle, lw=2, **look)
        own, look = owners == group, {"mfc": "white", "mec": colour if chart.by else INK}
        ax.plot(places[own] + shift, heights[own], "D", ms=4, zorder=4, label="bin means", **look)
    if chart.by:
        lines = [line for line in ax.lines if str(line.get_label()).startswith(" ")]
        ax.legend(handles=lines, fontsize=SMALL, handlelength=1, loc="best", edgecolor="none")
    if family.limits and len(pairs) == 1:
        ax.set_ylim(family.limits[0] - 0.05, family.limits[1] + 0.05)
    elif family.counted and ax.dataLim.ymax > 30 * (1 + ax.dataLim.ymin):
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.set_ylim(-0.15 if ax.dataLim.ymin < 1 else ax.dataLim.ymin / 1.5, 1.5 * ax.dataLim.ymax)
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:.0f}"))
    return ax
