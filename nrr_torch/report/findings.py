"""Which edges a picture shows, how they are drawn, and what they may be called."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nrr_torch.design.contrasts import Contrast
from nrr_torch.report.style import BLUE, GREEN, GREY, INK, PALE, PURPLE, SMALL, VERMILION, plain
from nrr_torch.results.effects import SHAPES
from nrr_torch.results.findings import LEVEL_SHAPES
from nrr_torch.results.results import Results, analysis_of

_MOST_LINES = 100
# With no findings, so many of the strongest edges are drawn.
_CANDIDATES = 8


class Look(NamedTuple):
    """How one shape is shown."""

    word: str
    colour: str
    dashes: Any  # matplotlib's line style. The turns differ in this too, for print in grey
    marker: str  # matplotlib's, in the matrix
    symbol: str  # the same marker as a character


LOOKS = {
    "rise": Look("rises", VERMILION, "solid", "^", "▲"),
    "fall": Look("falls", BLUE, "solid", "v", "▼"),
    "rise and fall": Look("rises, then falls", GREEN, "dashed", "D", "◆"),
    "fall and rise": Look("falls, then rises", PURPLE, "dashdot", "s", "■"),
    "higher": Look("higher", VERMILION, "solid", "^", "▲"),
    "lower": Look("lower", BLUE, "solid", "v", "▼"),
    "none": Look("candidate, not a finding", GREY, "dotted", "", ""),
}


def shape_words(contrast: Contrast) -> dict[str, str]:
    """The shapes that a contrast's rows can have, "none" first, each with its words."""
    subject = "gap " if contrast.by else ""
    where = f" in {contrast.levels[1]}" if contrast.levels else ""
    words = {"none": LOOKS["none"].word}
    for shape in LEVEL_SHAPES if contrast.levels else SHAPES:
        words[shape] = subject + LOOKS[shape].word + where
    return words


def strongest_first(table: pd.DataFrame) -> pd.DataFrame:
    """A level's table in order: the findings first, the surest first, and of equals the largest."""
    size = np.log(table["ratio"]) if "ratio" in table else table["effect"]
    # lexsort's last key comes first.
    return table.iloc[np.lexsort((-np.abs(size), table["pep"], ~table["found"]))]


def caveat(fit: Results) -> str:
    """A last line for a title, so that a figure saved alone still carries the verdict."""
    return "" if fit.diagnostics().converged else "\n(the run has not converged)"


@dataclass(frozen=True)
class Shown:
    """The edges to draw on a brain or a circle."""

    edges: pd.DataFrame  # rows of `trends`, the strongest last so that it is drawn on top
    counts: np.ndarray  # each region's edges, with those beyond the most that are drawn  [regions]
    title: str
    directed: bool
    words: dict[str, str]  # for each shape

    @classmethod
    def of(cls, fit: Results, fdr: float) -> "Shown":
        """The findings, or the strongest candidates if there are none."""
        table = strongest_first(fit.trends(fdr))
        found = int(table["found"].sum())
        contrast = plain(analysis_of(fit).contrast, 50)
        if not found:
            title = f"No findings for {contrast}. Strongest candidates only"
        elif found == 1:
            title = f"1 finding for {contrast}"
        elif found <= _MOST_LINES:
            title = f"{found} findings for {contrast}"
        else:
            title = f"The {_MOST_LINES} surest of {found:,} findings for {contrast}"
        return cls._of_edges(fit, table.head(found or _CANDIDATES), title + caveat(fit))

    @classmethod
    def of_component(cls, fit: Results, number: int, direction: str) -> "Shown":
        """The edges of one of `fit.subnetworks()`."""
        table = fit.trends()
        edges = table[table["component"] == number].sort_values("t", key=abs, ascending=False)
        if len(edges) <= _MOST_LINES:
            title = f"Subnetwork {number}: {len(edges):,} edges"
        else:
            title = f"Subnetwork {number}: the {_MOST_LINES} strongest of {len(edges):,} edges"
        return cls._of_edges(fit, edges.assign(shape=direction), title)

    @classmethod
    def _of_edges(cls, fit: Results, edges: pd.DataFrame, title: str) -> "Shown":
        """From rows of `trends`, the strongest first."""
        ends = edges[["source", "target"]].to_numpy().ravel()
        return cls(
            edges=edges.head(_MOST_LINES).iloc[::-1],
            counts=np.bincount(ends, minlength=len(fit.cohort.regions)),
            title=title,
            directed=fit.cohort.directed,
            words=shape_words(analysis_of(fit).contrast),
        )

    @property
    def ends(self) -> np.ndarray:
        """Each edge's source and target, [edges, 2]."""
        return self.edges[["source", "target"]].to_numpy()

    def line_styles(self) -> dict[str, Any]:
        """Keywords for a matplotlib collection with one line for each edge."""
        looks = [LOOKS[shape] for shape in self.edges["shape"]]
        return {
            "edgecolors": [look.colour for look in looks],
            "linestyles": [look.dashes for look in looks],
            "linewidths": [1.6 if len(looks) <= 30 else 1.0],
        }

    def add_arrowheads(self, ax: Axes, places: np.ndarray, headings: np.ndarray) -> None:
        """Show which way each directed edge runs, at a place [edges, 2] along its line."""
        if not self.directed:
            return
        lengths = np.linalg.norm(headings, axis=1, keepdims=True).clip(1e-12)
        ax.quiver(
            *places.T,
            *(headings / lengths).T,
            color=[LOOKS[shape].colour for shape in self.edges["shape"]],
            pivot="mid",
            angles="xy",
            units="inches",
            scale_units="inches",
            scale=11,
            width=0.018,
            zorder=2.5,
        )

    def dot_areas(self) -> np.ndarray:
        """The area of each region's dot, in square points. It grows with the region's edges."""
        return np.where(self.counts > 0, 10 + 50 * self.counts / max(self.counts.max(), 4), 8)

    def dot_colours(self) -> np.ndarray:
        return np.where(self.counts > 0, INK, PALE)

    def legend_handles(self) -> list[Line2D]:
        """A labelled line for each shape that is drawn."""
        shapes = set(self.edges["shape"])
        return [
            Line2D([], [], color=look.colour, linestyle=look.dashes, label=self.words[shape])
            for shape, look in LOOKS.items()
            if shape in shapes
        ]

    def add_legend(self, ax: Axes) -> None:
        handles = self.legend_handles()
        ax.legend(
            handles=handles,
            labels=[plain(handle.get_label()) for handle in handles],
            loc="upper center",
            bbox_to_anchor=(0.5, 0.0),
            ncols=2,
            frameon=False,
            fontsize=SMALL,
        )
