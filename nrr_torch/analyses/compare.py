"""`compare`."""

from functools import partial
from itertools import combinations, product
from os import PathLike
from pathlib import Path

import pandas as pd

from nrr_torch.errors import NrrError, warn
from nrr_torch.fitted import Fit
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.results.results import analysis_of
from nrr_torch.robustness import comparison
from nrr_torch.robustness.comparison import Side

REPORT = "comparison.html"


@torch_settings()
def compare(
    first: Fit, second: Fit | None = None, *, report: str | PathLike[str] | None = None
) -> pd.DataFrame:
    """How alike are two effects? See docs/robustness.md.

    They may be of two cohorts, two kinds of network, two traits, or two ways to prepare the data.
    Regions are matched by name, and shared people by id.

    Args:
        first: a fit, or a selection of one.
        second: another. Default: the terms of `first` are compared with each other.
        report: also write a page: a file that ends in .html, or an existing folder.

    Returns:
        A DataFrame with a row for each pair of terms, `first` and `second`. It has the
        `correlation` of the true maps with a 95% interval from `low` to `high`, and the `slope` of
        the second on the first. Of the first's `findings`, `replicated` keep their sign in the
        second, where `expected` should. `p_difference` tests that the two are equal.

    Warns:
        NrrWarning: if a map is too weak to correlate. Its row then has NaN, and a `note`.
    """
    for fit in (first, first if second is None else second):
        if not isinstance(fit, Fit):
            raise NrrError(
                f"Expected a Fit, not a {type(fit).__name__}. Use nrr.open_run or nrr.fit."
            )
    if second is None and len(analysis_of(first).contrasts) == 1:
        raise NrrError("This fit has one effect. Give a second fit to compare it with.")
    pairs = _pairs_of_sides(first, second or first)
    comparisons = [comparison.compare(*pair) for pair in pairs]
    table = pd.DataFrame([one.row for one in comparisons])
    for row in table[table["note"] != ""].itertuples():
        warn(f"{row.first} and {row.second}: {row.note} It cannot be told from noise.")
    if report is not None:
        from nrr_torch.report.comparison import render_comparison
        from nrr_torch.report.page import write_page

        write_page(partial(render_comparison, comparisons), Path(report).expanduser(), REPORT)
    return table


def _pairs_of_sides(first: Fit, second: Fit) -> list[tuple[Side, Side]]:
    """Each contrast of one with each of the other. Within one fit, a pair comes once."""
    one, other = analysis_of(first), analysis_of(second)
    sides = [Side.of(one, contrast) for contrast in one.contrasts]
    if one.problem is other.problem and one.contrasts == other.contrasts:
        return list(combinations(sides, 2)) or [(sides[0], sides[0])]
    return list(product(sides, [Side.of(other, contrast) for contrast in other.contrasts]))
