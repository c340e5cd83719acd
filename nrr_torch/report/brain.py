"""The findings, drawn between the regions' coordinates."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from nrr_torch.cohort.regions import COORDINATES
from nrr_torch.errors import check_choice
from nrr_torch.report.circle import draw_circle
from nrr_torch.report.findings import Shown
from nrr_torch.report.outline import brain_outline, coordinates, looks_like_mni
from nrr_torch.report.style import GREY, SMALL, axes_for, plain, set_title
from nrr_torch.results.results import Results

_MOST_NAMES = 16


class Frame(NamedTuple):
    """The limits of a picture, in the regions' coordinates."""

    left: float
    right: float
    bottom: float
    top: float

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray) -> "Frame":
        """From its lower left and upper right corners."""
        return cls(left=low[0], right=high[0], bottom=low[1], top=high[1])


class View(NamedTuple):
    """A direction from which the brain is seen."""

    plane: tuple[int, int]  # which of x, y and z run across and up the page
    letters: tuple[str, str]  # the anatomical directions at the left and the right
    low: tuple[int, int]  # the lower left corner of a brain in MNI space
    high: tuple[int, int]  # its upper right corner


VIEWS = {
    "top": View(plane=(0, 1), letters=("L", "R"), low=(-76, -118), high=(76, 78)),
    "side": View(plane=(1, 2), letters=("P", "A"), low=(-112, -82), high=(78, 84)),
    "back": View(plane=(0, 2), letters=("L", "R"), low=(-78, -84), high=(78, 84)),
}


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
    """Draw some edges between their regions' coordinates, or on a circle if there are none."""
    regions = fit.cohort.regions
    points = coordinates(regions)
    if points is None:
        return draw_circle(fit, shown, ax=ax)
    places = points[:, VIEWS[view].plane]  # [regions, 2]
    if looks_like_mni(regions):
        frame = _draw_mni_surround(ax, places, view)
    else:
        frame = _draw_plain_surround(ax, places, view, span=np.ptp(points, axis=0).max())

    lines = places[shown.ends]  # [edges, 2 ends, 2]
    ax.add_collection(LineCollection(list(lines), alpha=0.85, **shown.line_styles()))
    headings = lines[:, 1] - lines[:, 0]
    shown.add_arrowheads(ax, lines[:, 0] + 0.7 * headings, headings)
    x, y = places.T
    ax.scatter(
        x, y, s=shown.dot_areas(), c=shown.dot_colours(), edgecolors="white", lw=0.4, zorder=3
    )
    if names:
        _name_regions(ax, places, shown.counts, regions["name"].tolist(), frame)

    ax.set(xlim=(frame.left, frame.right), ylim=(frame.bottom, frame.top), aspect="equal")
    ax.set_axis_off()
    set_title(ax, shown.title)
    shown.add_legend(ax)
    return ax


def _draw_mni_surround(ax: Axes, places: np.ndarray, view: str) -> Frame:
    """Draw a brain's outline, its directions and a scale. Give the frame that holds them."""
    frame = Frame.between(
        low=np.minimum(VIEWS[view].low, places.min(0) - 4),
        high=np.maximum(VIEWS[view].high, places.max(0) + 4),
    )
    outline = brain_outline(view)
    if outline is not None:
        outline.set_transform(ax.transData)
        ax.add_collection(outline, autolim=False)
    left, right = VIEWS[view].letters
    ax.text(0.02, 0.98, left, ha="left", va="top", color=GREY, transform=ax.transAxes)
    ax.text(0.98, 0.98, right, ha="right", va="top", color=GREY, transform=ax.transAxes)
    _draw_scale_bar(ax, frame, 20, "20 mm")
    return frame


def _draw_plain_surround(ax: Axes, places: np.ndarray, view: str, span: float) -> Frame:
    """Draw a scale for coordinates of unknown units. Give the frame that holds the regions.

    `span` is the regions' largest extent along any of the three axes.
    """
    half_size = np.maximum(np.ptp(places, axis=0), 0.6 * span) / 2 + 0.12 * span
    middle = (places.min(0) + places.max(0)) / 2
    frame = Frame.between(middle - half_size, middle + half_size)
    length = float(f"{span / 5:.1g}")
    across, up = (COORDINATES[axis] for axis in VIEWS[view].plane)
    _draw_scale_bar(ax, frame, length, f"{length:g} units; {across} across, {up} up")
    return frame


def _draw_scale_bar(ax: Axes, frame: Frame, length: float, words: str) -> None:
    x = frame.left + 0.02 * (frame.right - frame.left)
    y = frame.bottom + 0.02 * (frame.top - frame.bottom)
    ax.plot([x, x + length], [y, y], color=GREY, lw=1.5, solid_capstyle="butt")
    ax.annotate(words, (x, y), (0, 3), textcoords="offset points", fontsize=SMALL, color=GREY)


def _name_regions(
    ax: Axes, places: np.ndarray, counts: np.ndarray, names: list[str], frame: Frame
) -> None:
    """Name the regions with the most edges, in a column on each side, with a line to each."""

    def name_column(regions: np.ndarray, x: float, align: str) -> None:
        regions = regions[np.argsort(places[regions, 1])]
        heights = _spread(places[regions, 1], frame)
        leaders = [[places[region], (x, y)] for region, y in zip(regions, heights, strict=True)]
        ax.add_collection(LineCollection(leaders, colors=GREY, linewidths=0.4, zorder=1.5))
        for region, y in zip(regions, heights, strict=True):
            ax.text(x, y, f" {plain(names[region], 40)} ", ha=align, va="center", fontsize=SMALL)

    count = min(_MOST_NAMES, np.count_nonzero(counts))
    named = np.argsort(-counts, kind="stable")[:count]
    on_right = places[named, 0] > (frame.left + frame.right) / 2
    name_column(named[~on_right], frame.left, align="right")
    name_column(named[on_right], frame.right, align="left")


def _spread(heights: np.ndarray, frame: Frame) -> np.ndarray:
    """Move rising heights until there is a line of text between each two, within the frame."""
    gap = (frame.top - frame.bottom) / (_MOST_NAMES + 4)
    # With the gaps taken out, the heights need only not fall. Push up, push down, and average.
    gaps_below = gap * np.arange(len(heights))
    without_gaps = heights - gaps_below
    pushed_up = np.maximum.accumulate(without_gaps)
    pushed_down = np.minimum.accumulate(without_gaps[::-1])[::-1]
    lowest = frame.bottom + 2 * gap
    highest = frame.top - gap * (len(heights) + 1)
    return ((pushed_up + pushed_down) / 2).clip(lowest, highest) + gaps_below
