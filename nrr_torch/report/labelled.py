"""A matrix of blocks and a circle of regions for print, in which every label is whole.

The report's own figures shorten or pass over labels that would crowd, since its tables have them
all. Here long names give way to numbers, and are written out in a key below the figure.
"""

import textwrap
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nrr_torch.cohort.labels import natural
from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.report.circle import draw_chords
from nrr_torch.report.findings import LOOKS, Shown
from nrr_torch.report.levels import BLOCKS, EDGES, Answer
from nrr_torch.report.matrix import EFFECT_COLOURS, colour_scale
from nrr_torch.report.order import Group, order_regions
from nrr_torch.report.style import GROUP_COLOURS, INK, plain

TYPE = 7.0  # points
_SMALLEST_TYPE = 5.0
# So many rows of a matrix, or names around a circle, can be read in the smallest type.
_MOST_ROWS = 18
_MOST_AROUND = 48
_LONGEST_LABEL = 11


def whole(text: object, letters: int) -> str:
    """A user's words as matplotlib text, wrapped and never cut."""
    text = str(text)
    return "\n".join(plain(line, len(line)) for line in textwrap.wrap(text, letters)) or " "


class Key:
    """The names that a figure shows as numbers."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def labels(self, names: Sequence[str]) -> list[str]:
        """The names themselves if all are short, and else their numbers."""
        if all(len(name) <= _LONGEST_LABEL for name in names):
            return [plain(name) for name in names]
        return [str(self._numbers.setdefault(name, len(self._numbers) + 1)) for name in names]

    def text(self, letters: int) -> str:
        """Lines of so many letters, or "" if no name has a number."""
        # A name stays on one line with its number.
        entries = [
            f"{number} {name}".replace(" ", "\xa0") for name, number in self._numbers.items()
        ]
        return whole(";  ".join(entries), letters).strip()


def block_grouping(answer: Answer) -> str | None:
    """The grouping with the most groups that can all be named, if any."""
    blocks = answer.tables[BLOCKS].sort_index()
    sizes = {
        str(name): len({*rows["source"], *rows["target"]})
        for name, rows in blocks.groupby("grouping", sort=False)
    }
    legible = [name for name, size in sizes.items() if size <= _MOST_ROWS]
    uncrossed = [name for name in legible if name in answer.fit.cohort.regions and sizes[name] > 4]
    return max(uncrossed or legible, key=lambda name: sizes[name], default=None)


def draw_blocks(answer: Answer, grouping: str, key: Key, ax: Axes) -> None:
    """Draw each block's effect, with a mark on those that are found."""
    blocks = answer.tables[BLOCKS]
    blocks = blocks[blocks["grouping"] == grouping]
    groups = sorted({*blocks["source"], *blocks["target"]}, key=natural)
    scale = colour_scale(answer.fit, blocks)
    matrix = np.full((len(groups), len(groups)), np.nan)
    size = max(_SMALLEST_TYPE, min(TYPE, 90 / len(groups)))
    for block, value in zip(blocks.to_dict("records"), scale.values, strict=True):
        ends = [groups.index(block["source"]), groups.index(block["target"])]
        row, column = ends if answer.fit.cohort.directed else sorted(ends, reverse=True)
        matrix[row, column] = value
        if block["found"]:
            ax.plot(column, row, LOOKS[block["shape"]].marker, color=INK, ms=size / 2, mew=0)
    _draw_cells(ax, matrix, scale.limit, scale.label)
    labels = key.labels(groups)
    is_numbered = all(label.isdigit() for label in labels)
    ax.set_xticks(range(len(groups)), labels, rotation=0 if is_numbered else 90, fontsize=size)
    ax.set_yticks(range(len(groups)), labels, fontsize=size)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def draw_edges(answer: Answer, ax: Axes) -> None:
    """Draw every edge's effect, for regions that have no groups to name."""
    scale = colour_scale(answer.fit, answer.tables[EDGES].sort_index())
    matrix = to_matrices(torch.tensor(scale.values), torch.nan, answer.fit.cohort.directed)
    _draw_cells(ax, matrix.numpy(), scale.limit, scale.label)
    ax.set(xlabel="Region (position, from 0)", ylabel="Region")
    ax.locator_params(nbins=5, integer=True)


def _draw_cells(ax: Axes, matrix: np.ndarray, limit: float, label: str) -> None:
    image = ax.imshow(matrix, EFFECT_COLOURS, vmin=-limit, vmax=limit, interpolation="none")
    bar = ax.inset_axes((1.04, 0.0, 0.05, 1.0))
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10])
    ax.figure.colorbar(image, cax=bar, label=whole(label, 30), ticks=ticks)


def draw_ring(answer: Answer, shown: Shown, grouping: str | None, key: Key, ax: Axes) -> None:
    """Draw some edges on a circle, and name every group, or every one of a few regions."""
    regions = answer.fit.cohort.regions
    order = order_regions(regions[["name", grouping]] if grouping in regions else regions)
    groups = order.groups if len(order.groups) <= _MOST_AROUND else []
    if not groups and len(regions) <= _MOST_AROUND:
        names = regions["name"].iloc[order.regions]
        groups = [Group(name, place, place + 1) for place, name in enumerate(names)]

    # Each group has a gap before it, and so at least the room of one name.
    gap = len(regions) / 24 if len(groups) < len(regions) else 0
    starts = np.array([group.start for group in groups], int)
    slots = np.arange(len(regions)) + gap * starts.searchsorted(np.arange(len(regions)), "right")
    in_order = np.pi / 2 + 2 * np.pi * slots / (len(regions) + gap * len(groups))
    angles = in_order[np.argsort(order.regions)]
    places = np.stack([np.cos(angles), np.sin(angles)], 1)

    draw_chords(ax, shown, places)
    areas = shown.dot_areas() * min(0.5, 30 / len(regions))
    ax.scatter(places[:, 0], places[:, 1], s=areas, c=shown.dot_colours(), linewidths=0, zorder=3)
    size = TYPE - 1 if len(groups) <= 12 else _SMALLEST_TYPE
    labels = key.labels([group.name for group in groups])
    for number, group in enumerate(groups):
        arc = np.linspace(in_order[group.start], in_order[group.stop - 1], 30)
        colour = GROUP_COLOURS[number % len(GROUP_COLOURS)]
        ax.plot(1.07 * np.cos(arc), 1.07 * np.sin(arc), color=colour, lw=2 * bool(gap))
        _name_outwards(ax, labels[number], arc.mean(), size)
    ax.set(xlim=(-1.12, 1.12), ylim=(-1.12, 1.12), aspect="equal")
    ax.set_axis_off()


def _name_outwards(ax: Axes, name: str, angle: float, size: float) -> None:
    if name.isdigit():
        # Turned, a 6 and a 9 look alike.
        place = 1.17 * np.cos(angle), 1.17 * np.sin(angle)
        ax.text(*place, name, ha="center", va="center", fontsize=size)
        return
    on_left = np.cos(angle) < 0
    ax.text(
        1.13 * np.cos(angle),
        1.13 * np.sin(angle),
        name,
        rotation=np.degrees(angle) + 180 * on_left,
        rotation_mode="anchor",
        ha="right" if on_left else "left",
        va="center",
        fontsize=size,
    )
