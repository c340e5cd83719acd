"""Matrices of the regions, ordered by group."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from nrr_torch.cohort.pairs import to_matrices, to_pairs
from nrr_torch.report.findings import LOOKS, caveat, shape_words
from nrr_torch.report.order import Order, keep_apart, order_regions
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
)
from nrr_torch.results.results import Results, analysis_of

_MOST_NAMED = 36
# A larger matrix is resampled to the figure's pixels, so that its file stays small.
_MOST_EXACT = 500
# Effects too small to matter stay pale, even when they are the largest. This is in edges' sds.
_LEAST_SCALE = 0.1
_MARKERS = {"rise": "^", "fall": "v", "rise and fall": "D", "fall and rise": "s"}
_MARKERS |= {"higher": "^", "lower": "v"}
EFFECT_COLOURS = LinearSegmentedColormap.from_list("effect", [BLUE, "#F7F7F7", VERMILION])


def colour_scale(fit: Results, table: pd.DataFrame) -> tuple[np.ndarray, float, str]:
    """What colours each row of a table, the size at which the colour is full, and its label."""
    contrast, (low, high) = analysis_of(fit).contrast, effect_span(fit)
    values, change = table["effect"].to_numpy(), f"Change in edge {Units.of(fit).value}"
    if "ratio" in table:
        values, change = np.log2(table["ratio"].to_numpy()), "Doublings of 1 + count"
    if contrast.by:
        change = "Doublings of the ratio" if "ratio" in table else "Change in the gap"
    # A row that has no estimate takes the colour of no effect.
    values = np.nan_to_num(values)
    scale = max(_LEAST_SCALE * analysis_of(fit).problem.scale.spread, float(np.abs(values).max()))
    return values, scale, f"{change}, {contrast.trait.name} {low} to {high}"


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
    table, order, directed = fit.trends(fdr), order_regions(fit.cohort.regions), fit.cohort.directed
    count, (values, scale, label) = len(order.regions), colour_scale(fit, table)
    effects = _ordered(torch.tensor(values), order, directed)
    if not directed:
        effects[np.triu_indices(count)] = np.nan
    _draw(fit, ax, effects, order, EFFECT_COLOURS, (-scale, scale), plain(label, 80))

    place = np.argsort(order.regions)
    size = float(np.clip(0.8 * _side(ax) / count, 1.0, 7))
    for shape, rows in table[table["found"]].groupby("shape", sort=False):
        ends = place[rows[["source", "target"]].to_numpy()]
        row, column = (ends if directed else np.sort(ends, 1)).T
        word, colour = shape_words(analysis_of(fit).contrast)[str(shape)], LOOKS[str(shape)][1]
        style: Any = {"color": INK if directed else colour, "rasterized": len(rows) > 2000}
        ax.plot(column, row, _MARKERS[str(shape)], label=plain(word), ms=size, mew=0, **style)
    if table["found"].any():
        legend_above(ax, markerscale=6 / size)
        title = "Findings above the diagonal, all estimates below"
        title = "All estimates, with the findings marked" if directed else title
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
    cohort, family, units = fit.cohort, analysis_of(fit).problem.family, Units.of(fit)
    order = order_regions(cohort.regions)
    total, observed = torch.zeros(2, *cohort.networks.shape[1:])
    # One subject at a time, so that no second cohort is held.
    for network in cohort.networks:
        total += family.working(network).nan_to_num()
        observed += ~network.isnan()
    means, label = to_pairs(total / observed, cohort.directed), f"Mean of {units.working}"
    if not family.counted:
        means, label = family.shown(means), units.observed
    matrix = _ordered(means, order, cohort.directed)
    limits = family.limits or (np.nanmin(matrix), np.nanmax(matrix))
    _draw(fit, ax, matrix, order, "cividis", limits, label)
    return ax


def _ordered(values: torch.Tensor, order: Order, directed: bool) -> np.ndarray:
    return to_matrices(values, torch.nan, directed).numpy()[np.ix_(order.regions, order.regions)]


def _side(ax: Axes) -> float:
    """The matrix's side, in points."""
    return min(ax.bbox.width, ax.bbox.height) * 72 / ax.figure.dpi


def _draw(
    fit: Results,
    ax: Axes,
    matrix: np.ndarray,
    order: Order,
    colours: Colormap | str,
    limits: tuple[float, float],
    label: str,
) -> None:
    count = len(matrix)
    way = "none" if count <= _MOST_EXACT else "antialiased"
    image = ax.imshow(matrix, colours, vmin=limits[0], vmax=limits[1], interpolation=way)
    bar = ax.inset_axes((1.03, 0.0, 0.035, 1.0))
    ax.figure.colorbar(image, cax=bar, label=label, ticks=MaxNLocator(8, steps=[1, 2, 5, 10]))
    rows, columns = ("Source", "Target") if fit.cohort.directed else ("Region", "Region")
    if not order.groups and count > _MOST_NAMED:
        ax.set(xlabel=f"{columns} (position, from 0)", ylabel=f"{rows} (position, from 0)")
        return
    each = [(name, v, v + 1) for v, name in enumerate(fit.cohort.regions["name"])]
    names, starts, stops = map(np.array, zip(*order.groups or each, strict=True))
    middles = (starts + stops - 1) / 2
    kept = keep_apart(middles, stops - starts, 1.1 * SMALL * count / _side(ax))
    labels = [plain(name, 24) for name in names[kept]]
    ax.set_xticks(middles[kept], labels, rotation=90, fontsize=SMALL)
    ax.set_yticks(middles[kept], labels, fontsize=SMALL)
    ax.tick_params(length=0)
    by = f", by {plain(order.grouping)}" if order.groups else ""
    ax.set(xlabel=columns + by, ylabel=rows + by)
    if order.groups:
        across = np.array([[(-0.5, at - 0.5), (count - 0.5, at - 0.5)] for at in starts[1:]])
        lines = [*across, *across[..., ::-1]]
        ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.4), autolim=False)
