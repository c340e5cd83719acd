"""What the checks of robustness say, in plain sentences."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nrr_torch.errors import counted, listing
from nrr_torch.robustness.heterogeneity import carrier
from nrr_torch.robustness.influence import AS_FITTED, MEAN_EDGE, WITHOUT_FEW

# A few people carry a result if less than this share of it remains without them.
_LEAST_REMAINING = 0.5
# The mean edge matters if adjusting for it leaves less than this share of a result, or moves the
# share of the edges that go up by so much. A few edges either way count for little.
_MOSTLY_REMAINING = 0.75
_SHIFT_IN_SHARE = 0.15
_PRIOR_EDGES = 10


def comparison_sentences(row: Mapping[Any, Any]) -> list[str]:
    """About one row of the table of `compare`. The first sentence is the headline."""
    sentences = [
        row["note"]
        or f"The true maps correlate at {row['correlation']:z.2f} (95% interval {row['low']:z.2f} "
        f"to {row['high']:z.2f})."
    ]
    if np.isfinite(row["slope"]):
        sentences.append(
            f"For {row['unit']}, the slope of the second on the first is {row['slope']:.3g} "
            f"({row['slope_low']:.3g} to {row['slope_high']:.3g})."
        )
    if row["findings"]:
        sentences.append(
            f"Of the first's {counted(row['findings'], 'finding')}, {row['replicated']:,} keep "
            f"their sign in the second. About {row['expected']:,.0f} would if the effect were the "
            "same, and half if there were none."
        )
    if np.isfinite(row["p_difference"]):
        verdict = "differ" if row["p_difference"] <= 0.05 else "are not shown to differ"
        sentences.append(f"The two effects {verdict} (p = {row['p_difference']:.3f}).")
    if row["shared"]:
        sentences.append(f"By their ids, {row['shared']:,} people or groups are in both.")
    return sentences


def about_levels(rows: pd.DataFrame, by: str) -> str:
    """About one contrast's `heterogeneity`."""
    p = rows["p_differ"].iloc[0]
    if np.isnan(p):
        return f"The effect cannot be estimated within each {by}."
    if p > 0.05:
        return f"The effect is not shown to differ by {by} (p = {p:.3f})."
    apart = rows[rows["p"] <= 0.05].sort_values("p")
    told = [
        level if np.isnan(slope) else f"{level} ({slope:.2f} times the others' effect)"
        for level, slope in zip(apart["level"], apart["slope"], strict=True)
    ]
    told_p = "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
    return f"The effect differs by {by} ({told_p}), most clearly in {listing(told[:3])}."


def about_checks(rows: pd.DataFrame) -> list[str]:
    """About one contrast's `sensitivity`: a sentence for each check."""
    by_check = rows.set_index("check")
    fitted = by_check.loc[AS_FITTED]

    def what_remains(check: str) -> str:
        row = by_check.loc[check]
        return (
            f"{row['remaining']:.0%} of the findings' size remains, and single edges' t-tests "
            f"give {row['rises']:,} up and {row['falls']:,} down, against {fitted['rises']:,} and "
            f"{fitted['falls']:,} before."
        )

    few = by_check.loc[WITHOUT_FEW, "left_out"]
    of_mean = f"Once each scan's mean edge is adjusted for, {what_remains(MEAN_EDGE)}"
    counts = by_check.loc[[AS_FITTED, MEAN_EDGE], ["rises", "falls"]].to_numpy(float)
    shares_up = (counts[:, 0] + _PRIOR_EDGES) / (counts.sum(1) + 2 * _PRIOR_EDGES)
    shrinks = by_check.loc[MEAN_EDGE, "remaining"] < _MOSTLY_REMAINING
    if shrinks or np.ptp(shares_up) > _SHIFT_IN_SHARE:
        of_mean += " So part of the effect is a shift of the whole network: say so, or report both."
    return [f"Without the most influential ({few}), {what_remains(WITHOUT_FEW)}", of_mean]


def cautions(checks: pd.DataFrame, levels: pd.DataFrame | None, by: str | None) -> list[str]:
    """A sentence if a few people carry the result, and one if a single level of `by` does."""
    sentences = []
    without_few = checks.set_index("check").loc[WITHOUT_FEW]
    if without_few["remaining"] < _LEAST_REMAINING:
        sentences.append(
            f"A few people carry this result: without {without_few['left_out']}, "
            f"{max(without_few['remaining'], 0):.0%} of it remains."
        )
    level = None if levels is None else carrier(levels)
    if level is not None:
        sentences.append(f"One {by} carries this result: without {level}, the rest do not show it.")
    return sentences
