"""The findings, drawn as chords of a circle of regions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path

from nrr_torch.report.findings import Shown
from nrr_torch.report.order import keep_apart, order_regions
from nrr_torch.report.style import GREY, INK, PALE, SMALL, axes_for, plain, set_title
from nrr_torch.results.results import Results

_LONGEST_NAME, _NAMES_AT = 26, 1.06


def plot_circle(fit: Results, *, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
    """Draw the findings on a circle of the regions, group by group, anticlockwise from the top.

    With no findings, the strongest candidates are drawn in grey and labelled as such. Where names
    would overlap, only the regions with the most findings are named.

    Args:
        fit: a fit with one contrast. Choose one of several with `fit.select`.
        fdr: the false discovery rate, as in `fit.trends`.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_for(fit, ax, (8.0, 8.8))
    return draw_circle(fit, Shown.of(fit, fdr), ax=ax)


def draw_circle(fit: Results, shown: Shown, *, ax: Axes) -> Axes:
    order = order_regions(fit.cohort.regions)
    count = len(order.regions)
    # Each group starts with a gap that holds its name.
    gap = max(2.0, count / 30)
    starts = np.array([start for _, start, _ in order.groups], int)
    slots = np.empty(count)
    slots[order.regions] = np.arange(count) + gap * starts.searchsorted(np.arange(count), "right")
    headings = slots[order.regions[starts]] - max(0.9, gap * 0.45)
    turns = np.concatenate([slots, headings]) / (count + gap * len(starts))
    angles = np.pi / 2 + 2 * np.pi * turns
    places = np.stack([np.cos(angles), np.sin(angles)], 1)

    chords = []
    for first, second in places[shown.edges[["source", "target"]].to_numpy()]:
        bend = (first + second) / 2 * 0.7 * (1 - np.linalg.norm(first - second) / 2)
        chords.append(Path([first, bend, second], [Path.MOVETO, Path.CURVE3, Path.CURVE3]))
    ax.add_collection(PathCollection(chords, facecolors="none", alpha=0.85, **shown.line_styles()))
    first, bend, second = np.array([chord.vertices for chord in chords]).swapaxes(0, 1)
    # Four fifths of the way along each curve.
    heads = 0.04 * first + 0.32 * bend + 0.64 * second
    shown.add_arrowheads(ax, heads, 0.2 * (bend - first) + 0.8 * (second - bend))
    for heading, (_, _, stop) in zip(angles[count:], order.groups, strict=True):
        arc = np.linspace(heading, angles[order.regions[stop - 1]], 40)
        ax.plot(np.cos(arc), np.sin(arc), color="#E4E4E4", lw=7, solid_capstyle="round", zorder=0)
    areas = shown.dot_areas() * min(1.0, 80 / count)
    colours = np.where(shown.counts > 0, INK, PALE)
    ax.scatter(places[:count, 0], places[:count, 1], s=areas, c=colours, linewidths=0, zorder=3)

    names = [*fit.cohort.regions["name"], *(name for name, _, _ in order.groups)]
    priority = np.concatenate([shown.counts, np.full(len(starts), np.inf)])
    letters, limit, spacing = _room(ax, min(_LONGEST_NAME, max(map(len, names))))
    kept = keep_apart(turns, priority, spacing, period=1.0)
    if len(kept) < len(names):
        # In a crowd, a bystander's name would be read as that of the line beside it.
        kept = [label for label in kept if priority[label]]
    for label in kept:
        x, y = _NAMES_AT * places[label]
        ax.text(
            x,
            y,
            plain(names[label], letters),
            rotation=np.degrees(angles[label]) + 180 * (x < 0),
            rotation_mode="anchor",
            ha="right" if x < 0 else "left",
            va="center",
            fontsize=SMALL,
            fontweight="bold" if label >= count else "normal",
            color=INK if priority[label] else GREY,
        )
    ax.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal")
    ax.set_axis_off()
    set_title(ax, shown.title)
    shown.add_legend(ax)
    return ax


def _room(ax: Axes, letters: int) -> tuple[int, float, float]:
    """The letters that fit in a name, the axis limit for them, and the share of a turn it takes."""
    half = min(ax.bbox.width, ax.bbox.height) / 2 * 72 / ax.figure.dpi
    letters = min(letters, max(12, int(0.48 * half / (0.62 * SMALL))))
    radius = max(half - 0.62 * SMALL * letters, 0.35 * half) / _NAMES_AT
    return letters, half / radius, 1.05 * SMALL / (2 * np.pi * _NAMES_AT * radius)
