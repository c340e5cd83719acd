"""Matrices of the regions, ordered by group."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_matrices, to_pairs
from nrr_torch.report.findings import LOOKS, caveat, shape_words
from nrr_torch.report.order import Group, Order, keep_apart, order_regions
from nrr_torch.report.style import (
    BLUE,
    GREY,
    INK,
    SMALL,
    VERMILION,
    Units,
    axes_for,
    effect_span,
    legend_above,
    plain,
    set_title,
    shorter_side,
)
from nrr_torch.results.results import Results, analysis_of

# With more regions than this and no groups, the axes give positions in place of names.
_MOST_NAMED = 36
# A larger matrix is resampled to the figure's pixels, so that its file stays small.
_MOST_EXACT = 500
# Effects too small to matter stay pale, even when they are the largest. This is in edges' sds.
_LEAST_LIMIT = 0.1
EFFECT_COLOURS = LinearSegmentedColormap.from_list("effect", [BLUE, "#F7F7F7", VERMILION])


class ColourScale(NamedTuple):
    """How the rows of a table of effects are coloured."""

    values: np.ndarray  # what gives each row its colour
    limit: float  # the size at which the colour is full
    label: str


def colour_scale(fit: Results, table: pd.DataFrame) -> ColourScale:
    """Rows are coloured by their effect, or for counts by the log of their ratio."""
    analysis = analysis_of(fit)
    contrast = analysis.contrast
    if "ratio" in table:
        values = np.log2(table["ratio"].to_numpy())
        edge = "1 + count" if analysis.problem.family.counted else "weight"
        change = f"Doublings of {'the ratio' if contrast.by else edge}"
    else:
        values = table["effect"].to_numpy()
        change = "Change in the gap" if contrast.by else f"Change in edge {Units.of(fit).value}"
    # A row that has no estimate takes the colour of no effect.
    values = np.nan_to_num(values)
    limit = max(_LEAST_LIMIT * analysis.problem.scale.spread, float(np.abs(values).max()))
    low, high = effect_span(fit)
    return ColourScale(values, limit, f"{change}, {contrast.trait.name} {low} to {high}")


def plot_matrix(fit: Results, *, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
    """Draw every edge's effect below the diagonal, and the findings above it, ordered by group.

    Directed edges fill the matrix, from row to column, and their findings are marked on it. Counts
    are coloured by their ratio, or only the largest would show.

    Args:
        fit: a fit with one contrast. Choose one of several with `fit.select`.
        fdr: the false discovery rate, as in `fit.trends`.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_for(fit, ax, (7.0, 6.5))
    table = fit.trends(fdr)
    directed = fit.cohort.directed
    order = order_regions(fit.cohort.regions)
    scale = colour_scale(fit, table)

    effects = _ordered_matrix(torch.tensor(scale.values), order, directed)
    if not directed:
        effects[np.triu_indices(len(effects))] = np.nan
    _draw_image(ax, effects, EFFECT_COLOURS, (-scale.limit, scale.limit), plain(scale.label, 80))
    _label_regions(ax, fit.cohort, order)

    if table["found"].any():
        _mark_findings(ax, fit, table[table["found"]], order)
        if directed:
            title = "All estimates, with the findings marked"
        else:
            title = "Findings above the diagonal, all estimates below"
        ax.set_title(title + caveat(fit), fontsize="medium", y=1.0, pad=20)
    else:
        if not directed:
            box = {"facecolor": "white", "edgecolor": "none"}
            ax.text(0.72, 0.75, "No findings", ha="center", bbox=box, transform=ax.transAxes)
        set_title(ax, "Estimates only: none is a finding" + caveat(fit))
    return ax


def plot_mean_network(fit: Results, *, ax: Axes | None = None) -> Axes:
    """Draw each edge's mean over the subjects, ordered by group. Counts are on a log scale.

    Args:
        fit: any fit.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_for(fit, ax, (7.0, 6.0))
    cohort = fit.cohort
    family = analysis_of(fit).problem.family
    totals = torch.zeros(cohort.networks.shape[1:])
    counts = torch.zeros(cohort.networks.shape[1:])
    # One subject at a time, so that no second cohort is held.
    for network in cohort.networks:
        totals += family.working(network).nan_to_num()
        counts += ~network.isnan()
    means = to_pairs(totals / counts, cohort.directed)
    if family.logged:
        label = f"Mean of {Units.of(fit).working}"
    else:
        label = Units.of(fit).observed
        means = family.shown(means)

    order = order_regions(cohort.regions)
    matrix = _ordered_matrix(means, order, cohort.directed)
    limits = family.limits or (np.nanmin(matrix), np.nanmax(matrix))
    _draw_image(ax, matrix, "cividis", limits, label)
    _label_regions(ax, cohort, order)
    return ax


def _ordered_matrix(values: torch.Tensor, order: Order, directed: bool) -> np.ndarray:
    """The pairs' values [pairs] as a matrix, in the order drawn and with NaN on the diagonal."""
    return to_matrices(values, torch.nan, directed).numpy()[np.ix_(order.regions, order.regions)]


def _draw_image(
    ax: Axes, matrix: np.ndarray, colours: Colormap | str, limits: tuple[float, float], label: str
) -> None:
    """Draw a matrix and its colour bar."""
    low, high = limits
    interpolation = "none" if len(matrix) <= _MOST_EXACT else "antialiased"
    image = ax.imshow(matrix, colours, vmin=low, vmax=high, interpolation=interpolation)
    bar = ax.inset_axes((1.03, 0.0, 0.035, 1.0))
    ax.figure.colorbar(image, cax=bar, label=label, ticks=MaxNLocator(8, steps=[1, 2, 5, 10]))


def _label_regions(ax: Axes, cohort: Cohort, order: Order) -> None:
    """Name the groups along both axes, with lines between them, or else name the regions."""
    count = len(order.regions)
    rows, columns = ("Source", "Target") if cohort.directed else ("Region", "Region")
    if order.groups:
        _set_ticks(ax, order.groups, count)
        grouping = plain(order.grouping)
        ax.set(xlabel=f"{columns}, by {grouping}", ylabel=f"{rows}, by {grouping}")
        borders = [group.start - 0.5 for group in order.groups[1:]]
        lines = [[(-0.5, border), (count - 0.5, border)] for border in borders]
        lines += [[(border, -0.5), (border, count - 0.5)] for border in borders]
        ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.4), autolim=False)
    elif count <= _MOST_NAMED:
        names = cohort.regions["name"]
        _set_ticks(ax, [Group(name, place, place + 1) for place, name in enumerate(names)], count)
        ax.set(xlabel=columns, ylabel=rows)
    else:
        ax.set(xlabel=f"{columns} (position, from 0)", ylabel=f"{rows} (position, from 0)")


def _set_ticks(ax: Axes, groups: list[Group], regions: int) -> None:
    """Put each group's name at its middle. Where names would touch, the larger group's stays."""
    middles = np.array([(group.start + group.stop - 1) / 2 for group in groups])
    sizes = np.array([group.stop - group.start for group in groups])
    line_height = 1.1 * SMALL * regions / shorter_side(ax)  # in cells
    kept = keep_apart(middles, sizes, line_height)
    labels = [plain(groups[number].name, 24) for number in kept]
    ax.set_xticks(middles[kept], labels, rotation=90, fontsize=SMALL)
    ax.set_yticks(middles[kept], labels, fontsize=SMALL)
    ax.tick_params(length=0)


def _mark_findings(ax: Axes, fit: Results, findings: pd.DataFrame, order: Order) -> None:
    """Mark each finding by its shape: above the diagonal, or if it is directed on its own cell."""
    directed = fit.cohort.directed
    words = shape_words(analysis_of(fit).contrast)
    place_of_region = np.argsort(order.regions)
    size = float(np.clip(0.8 * shorter_side(ax) / len(order.regions), 1.0, 7))
    for shape in findings["shape"].unique():
        edges = findings[findings["shape"] == shape]
        ends = place_of_region[edges[["source", "target"]].to_numpy()]
        rows, columns = (ends if directed else np.sort(ends, 1)).T
        ax.plot(
            columns,
            rows,
            LOOKS[shape].marker,
            label=plain(words[shape]),
            color=INK if directed else LOOKS[shape].colour,
            ms=size,
            mew=0,
            rasterized=len(edges) > 2000,
        )
    legend_above(ax, markerscale=6 / size)
