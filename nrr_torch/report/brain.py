"""The findings, drawn between the regions' coordinates."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from nrr_torch.cohort.regions import COORDINATES
from nrr_torch.errors import check_choice
from nrr_torch.report.circle import draw_circle
from nrr_torch.report.findings import Shown
from nrr_torch.report.outline import brain_outline, coordinates, looks_like_mni
from nrr_torch.report.style import GREY, INK, PALE, SMALL, axes_for, plain, set_title
from nrr_torch.results.results import Results

# The axes across and up the page, the letters at left and right, and the extent in MNI space.
VIEWS = {
    "top": ((0, 1), "LR", ((-76, -118), (76, 78))),
    "side": ((1, 2), "PA", ((-112, -82), (78, 84))),
    "back": ((0, 2), "LR", ((-78, -84), (78, 84))),
}
_MOST_NAMES = 16


def plot_brain(
    fit: Results,
    *,
    view: str = "top",
    names: bool = True,
    fdr: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Draw the findings on a brain, or on a circle if any region lacks `x`, `y` and `z`.

    With no findings, the strongest candidates are drawn in grey and labelled as such.

    Args:
        fit: a fit with one contrast. Choose one of several with `fit.select`.
        view: "top" (x across, y up), "side" (y, z) or "back" (x, z).
        names: name the regions with the most findings.
        fdr: the false discovery rate, as in `fit.trends`.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    check_choice("view", view, VIEWS)
    ax = axes_for(fit, ax, (8.0, 5.5))
    return draw_brain(fit, Shown.of(fit, fdr), view, names, ax=ax)


def draw_brain(fit: Results, shown: Shown, view: str, names: bool, *, ax: Axes) -> Axes:
    regions = fit.cohort.regions
    if (points := coordinates(regions)) is None:
        return draw_circle(fit, shown, ax=ax)
    plane, letters, extent = VIEWS[view]
    flat = points[:, plane]
    if looks_like_mni(regions):
        low, high = np.minimum(extent[0], flat.min(0) - 4), np.maximum(extent[1], flat.max(0) + 4)
        if (outline := brain_outline(view)) is not None:
            outline.set_transform(ax.transData)
            ax.add_collection(outline, autolim=False)
        for letter, x, side in zip(letters, (0.02, 0.98), ("left", "right"), strict=True):
            ax.text(x, 0.98, letter, ha=side, va="top", color=GREY, transform=ax.transAxes)
        _scale_bar(ax, low, high, 20, "20 mm")
    else:
        span = np.ptp(points, axis=0).max()
        half = np.maximum(np.ptp(flat, axis=0), 0.6 * span) / 2 + 0.12 * span
        middle = (flat.min(0) + flat.max(0)) / 2
        low, high = middle - half, middle + half
        length = float(f"{span / 5:.1g}")
        across, up = (COORDINATES[axis] for axis in plane)
        _scale_bar(ax, low, high, length, f"{length:g} units; {across} across, {up} up")
    ends = shown.edges[["source", "target"]].to_numpy()
    ax.add_collection(LineCollection(list(flat[ends]), alpha=0.85, **shown.line_styles()))
    starts, stops = flat[ends].swapaxes(0, 1)
    shown.add_arrowheads(ax, starts + 0.7 * (stops - starts), stops - starts)
    colours = np.where(shown.counts > 0, INK, PALE)
    x, y = flat.T
    ax.scatter(x, y, s=shown.dot_areas(), c=colours, edgecolors="white", lw=0.4, zorder=3)
    if names:
        _name_regions(ax, flat, shown.counts, regions["name"].tolist(), low, high)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    set_title(ax, shown.title)
    shown.add_legend(ax)
    return ax


def _scale_bar(ax: Axes, low: np.ndarray, high: np.ndarray, length: float, words: str) -> None:
    x, y = low + 0.02 * (high - low)
    ax.plot([x, x + length], [y, y], color=GREY, lw=1.5, solid_capstyle="butt")
    ax.annotate(words, (x, y), (0, 3), textcoords="offset points", fontsize=SMALL, color=GREY)


def _name_regions(
    ax: Axes,
    flat: np.ndarray,
    counts: np.ndarray,
    names: list[str],
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    """Names in a column on each side, each as near its region as the others allow."""
    chosen = np.argsort(-counts, kind="stable")[: min(_MOST_NAMES, np.count_nonzero(counts))]
    on_right = flat[chosen, 0] > (low[0] + high[0]) / 2
    for side, x, align in (
        (chosen[~on_right], low[0], "right"),
        (chosen[on_right], high[0], "left"),
    ):
        side = side[np.argsort(flat[side, 1])]
        heights = _spread(flat[side, 1], (high[1] - low[1]) / (_MOST_NAMES + 4), low[1], high[1])
        leaders = [[flat[region], (x, y)] for region, y in zip(side, heights, strict=True)]
        ax.add_collection(LineCollection(leaders, colors=GREY, linewidths=0.4, zorder=1.5))
        for region, y in zip(side, heights, strict=True):
            ax.text(x, y, f" {plain(names[region], 40)} ", ha=align, va="center", fontsize=SMALL)


def _spread(heights: np.ndarray, gap: float, low: float, high: float) -> np.ndarray:
    """Move rising heights until they are `gap` apart, and that far inside the limits."""
    steps = gap * np.arange(len(heights))
    first = heights - steps
    first = (np.maximum.accumulate(first) + np.minimum.accumulate(first[::-1])[::-1]) / 2
    return first.clip(low + 2 * gap, high - gap * (len(heights) + 1)) + steps
