"""What the figures share: colours, safe text, and axes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from nrr_torch.cohort.trait import Trait
from nrr_torch.errors import NrrError
from nrr_torch.results.results import Results, analysis_of

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
VERMILION = "#D55E00"
SKY = "#56B4E9"
GROUP_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, VERMILION, SKY)

INK = "#222222"
GREY = "#777777"
PALE = "#BBBBBB"
SMALL = 7.5  # points, for region names and legends
_MANY_DOTS = 300  # more are drawn as pixels, or a vector file would grow with the cohort
_GOLDEN_RATIO = 0.618034  # its multiples, modulo 1, spread evenly however many there are


def plain(name: object, most: int = 40) -> str:
    """A user's name as matplotlib text: on one line, cut in the middle, and never a formula."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) > most:
        tail = most // 2
        head = most - tail - 1
        text = f"{text[:head]}…{text[-tail:]}"
    return text.replace("$", r"\$")


def number(value: float) -> str:
    """A value of the trait, in four digits, or in whole units if it has more."""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def effect_span(fit: Results) -> tuple[str, str]:
    """The two values of the trait between which effects are measured, as text."""
    contrast = analysis_of(fit).contrast
    if contrast.levels:
        return contrast.levels[0], contrast.levels[1]
    low, *_, high = contrast.points.tolist()
    if number(low) == number(high):
        return str(low), str(high)
    return number(low), number(high)


def region_name(name: str) -> str:
    """A region's name for a sentence, in which a bare number would not be read as one."""
    return f"region {name}" if name.isdigit() else name


def pair_title(first: str, second: str, within: bool = False, directed: bool = False) -> str:
    """A title for the edges between two regions or groups, on two lines if it is long."""
    first = plain(region_name(first), 36)
    second = plain(region_name(second), 36)
    if within:
        return f"within {first}"
    space = " " if len(first) + len(second) <= 30 else "\n"
    return f"{first}{space}{'to' if directed else 'and'} {second}"


def trait_label(fit: Results) -> str:
    return plain(analysis_of(fit).trait.name, 30)


def axes_for(fit: Results, ax: Axes | None, size: tuple[float, float] = (4.5, 3.6)) -> Axes:
    """The axes given, or those of a new figure that pyplot does not hold on to."""
    if not isinstance(fit, Results):
        raise NrrError(f"Expected a Fit, not a {type(fit).__name__}. Use nrr.fit or nrr.open_run.")
    if ax is None:
        return Figure(figsize=size, layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        raise NrrError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def shorter_side(ax: Axes) -> float:
    """The axes' width or height, whichever is less, in points."""
    return min(ax.bbox.width, ax.bbox.height) * 72 / ax.figure.dpi


def label_axes(ax: Axes, x: str, y: str, title: str = "") -> None:
    """Label the axes, and give them an open frame with few ticks."""
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    if title:
        set_title(ax, title)
    ax.spines[["top", "right"]].set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3))
    # The zeros of a normalised weight would push the label out of the figure.
    formatter = ax.yaxis.get_major_formatter()
    if isinstance(formatter, ScalarFormatter):
        formatter.set_powerlimits((-3, 6))


def set_title(ax: Axes, title: str) -> None:
    longest_line = max(len(line) for line in title.split("\n"))
    is_cramped = ax.axison and longest_line > 32
    # A given height spares matplotlib from measuring every tick to place the title.
    ax.set_title(title, fontsize="small" if is_cramped else "medium", y=1.0)


def legend_above(ax: Axes, **options: Any) -> None:
    """A legend in one row where the title would be, so that it hides no data."""
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=4,
        frameon=False,
        fontsize=SMALL,
        borderaxespad=0.1,
        columnspacing=0.9,
        handletextpad=0.3,
        handlelength=1.4,
        **options,
    )


def level_ticks(ax: Axes, trait: Trait) -> np.ndarray | None:
    """Put a tick at each value of a trait that has levels or only two values, and give the values.

    For any other trait, do nothing and give None.
    """
    places = trait.values.unique().numpy()
    if not trait.levels and len(places) > 2:
        return None
    names = [plain(level, 14) for level in trait.levels] or None
    crowded = names and len(names) * max(map(len, names)) > 32
    ax.set_xticks(places, names)
    if crowded:
        ax.tick_params("x", labelrotation=25, labelsize=SMALL - 1)
    ax.margins(x=0.4 / len(places))
    return places


def subject_dots(ax: Axes, x: np.ndarray, values: np.ndarray, colour: str, fan: float) -> None:
    """Draw a dot for each subject. At a level they `fan` out so wide, or they would pile up."""
    jitter = np.arange(len(x)) * _GOLDEN_RATIO % 1 - 0.5
    many = len(x) > _MANY_DOTS
    ax.plot(
        x + fan * jitter,
        values,
        "o",
        label="subjects",
        color=colour,
        alpha=0.35 if many else 0.55,
        ms=2.2 if many else 3.2,
        mew=0,
        rasterized=many,
    )


@dataclass(frozen=True)
class Units:
    """What a fit's edges are called, and how their values are written."""

    value: str  # of one edge, for a new subject
    observed: str  # of one edge, averaged over the cohort
    working: str  # the scale on which edges are averaged
    decimals: int

    @classmethod
    def of(cls, fit: Results) -> "Units":
        scale = analysis_of(fit).problem.scale
        words = scale.family.words
        decimals = scale.family.decimals
        if decimals is None:
            # Enough for three digits of a typical edge's sd.
            decimals = max(0, 2 - math.floor(math.log10(scale.spread)))
        return cls(words.value, words.observed, words.working, decimals)

    def plain(self, value: float) -> str:
        return f"{value:.{self.decimals}f}"

    def signed(self, value: float) -> str:
        """An effect with its sign, unless it rounds to zero."""
        return f"{value:+.{self.decimals}f}" if round(value, self.decimals) else self.plain(0)
