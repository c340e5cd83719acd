"""A forest plot: a row for each estimate, with its interval."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from nrr_torch.report.style import BLUE, GREY, SMALL, VERMILION, plain

_INCHES_A_ROW = 0.2


def forest_size(rows: int) -> tuple[float, float]:
    """The axes' width and height, in inches."""
    return 2.8, max(1.0, _INCHES_A_ROW * (rows + 1))


def draw_forest(table: pd.DataFrame, label: str, lines: tuple[float, ...], *, ax: Axes) -> None:
    """Draw a table that is indexed by name, with `value` and any `low`, `high` and `marked`.

    There is a vertical line at each of `lines`.
    """
    places = -np.arange(len(table))
    colours = np.where(table.get("marked", np.zeros(len(table), bool)), VERMILION, BLUE).tolist()
    if "low" in table:
        ax.hlines(places, table["low"], table["high"], colors=colours, lw=1.2)
    ax.scatter(table["value"], places, c=colours, s=16, zorder=3)
    for value, style in zip(lines, ("-", "--"), strict=False):
        ax.axvline(value, color=GREY, lw=0.7, ls=style, zorder=0)
    ax.set_yticks(places, [plain(name, 32) for name in table.index], fontsize=SMALL)
    ax.set_ylim(places[-1] - 0.7, 0.7)
    ax.set_xlabel(label)
    ax.locator_params("x", nbins=5)
    ax.tick_params("y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
