"""The findings, drawn as chords of a circle of regions.

The circle has radius 1. Its labels are numbered: the regions first, and then the groups' headings.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path

from nrr_torch.report.findings import Shown
from nrr_torch.report.order import Order, keep_apart, order_regions
from nrr_torch.report.style import GREY, INK, SMALL, axes_for, plain, set_title, shorter_side
from nrr_torch.results.results import Results

_LONGEST_NAME = 26
# The radius at which names begin.
_NAMES_AT = 1.06
_LETTER_WIDTH = 0.62 * SMALL  # points


class _Room(NamedTuple):
    """How names fit around the circle."""

    letters: int  # the most in a name
    limit: float  # of the axes, from the centre
    spacing: float  # the share of a turn that a name takes up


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
    """Draw some edges as chords between their regions."""
    order = order_regions(fit.cohort.regions)
    regions = len(order.regions)
    turns = _turns(order)
    angles = np.pi / 2 + 2 * np.pi * turns  # anticlockwise from the top
    places = np.stack([np.cos(angles), np.sin(angles)], 1)  # [labels, 2]

    draw_chords(ax, shown, places)
    for heading_angle, group in zip(angles[regions:], order.groups, strict=True):
        last_region = order.regions[group.stop - 1]
        arc = np.linspace(heading_angle, angles[last_region], 40)
        ax.plot(np.cos(arc), np.sin(arc), color="#E4E4E4", lw=7, solid_capstyle="round", zorder=0)
    x, y = places[:regions].T
    areas = shown.dot_areas() * min(1.0, 80 / regions)
    ax.scatter(x, y, s=areas, c=shown.dot_colours(), linewidths=0, zorder=3)

    names = [*fit.cohort.regions["name"], *(group.name for group in order.groups)]
    room = _room(ax, longest_name=max(map(len, names)))
    priority = np.concatenate([shown.counts, np.full(len(order.groups), np.inf)])
    for label in _labels_that_fit(turns, priority, room):
        _draw_name(
            ax,
            plain(names[label], room.letters),
            places[label],
            angles[label],
            weight="bold" if label >= regions else "normal",
            colour=INK if priority[label] else GREY,
        )

    ax.set(xlim=(-room.limit, room.limit), ylim=(-room.limit, room.limit), aspect="equal")
    ax.set_axis_off()
    set_title(ax, shown.title)
    shown.add_legend(ax)
    return ax


def _turns(order: Order) -> np.ndarray:
    """Where each label lies, as a share of the way round.

    Each region has one slot, and each group starts with a gap that holds its heading.
    """
    regions = len(order.regions)
    gap = max(2.0, regions / 30)
    starts = np.array([group.start for group in order.groups], int)
    gaps_before = starts.searchsorted(np.arange(regions), "right")
    region_slots = np.empty(regions)
    region_slots[order.regions] = np.arange(regions) + gap * gaps_before
    heading_slots = region_slots[order.regions[starts]] - max(0.9, gap * 0.45)
    return np.concatenate([region_slots, heading_slots]) / (regions + gap * len(starts))


def draw_chords(ax: Axes, shown: Shown, places: np.ndarray) -> None:
    """Draw each edge as a quadratic Bézier curve. A longer one passes nearer the centre."""
    chords = []
    for start, stop in places[shown.ends]:
        control = (start + stop) / 2 * 0.7 * (1 - np.linalg.norm(start - stop) / 2)
        chords.append(Path([start, control, stop], [Path.MOVETO, Path.CURVE3, Path.CURVE3]))
    ax.add_collection(PathCollection(chords, facecolors="none", alpha=0.85, **shown.line_styles()))

    # Each curve's point and tangent at four fifths of the way along.
    starts, controls, stops = np.array([chord.vertices for chord in chords]).swapaxes(0, 1)
    points = 0.04 * starts + 0.32 * controls + 0.64 * stops
    tangents = 0.2 * (controls - starts) + 0.8 * (stops - controls)
    shown.add_arrowheads(ax, points, tangents)


def _room(ax: Axes, longest_name: int) -> _Room:
    half_side = shorter_side(ax) / 2  # points, as is the radius
    letters_that_fit = max(12, int(0.48 * half_side / _LETTER_WIDTH))
    letters = min(longest_name, _LONGEST_NAME, letters_that_fit)
    radius = max(half_side - _LETTER_WIDTH * letters, 0.35 * half_side) / _NAMES_AT
    spacing = 1.05 * SMALL / (2 * np.pi * _NAMES_AT * radius)
    return _Room(letters=letters, limit=half_side / radius, spacing=spacing)


def _labels_that_fit(turns: np.ndarray, priority: np.ndarray, room: _Room) -> list[int]:
    labels = keep_apart(turns, priority, room.spacing, period=1.0)
    if len(labels) == len(turns):
        return labels
    # In a crowd, the name of a region with no edge would be read as that of the line beside it.
    return [label for label in labels if priority[label]]


def _draw_name(
    ax: Axes, name: str, place: np.ndarray, angle: float, weight: str, colour: str
) -> None:
    """Write a name outwards from its place. On the left it is turned, so as to read upright."""
    x, y = _NAMES_AT * place
    on_left = x < 0
    ax.text(
        x,
        y,
        name,
        rotation=np.degrees(angle) + (180 if on_left else 0),
        rotation_mode="anchor",
        ha="right" if on_left else "left",
        va="center",
        fontsize=SMALL,
        fontweight=weight,
        color=colour,
    )
