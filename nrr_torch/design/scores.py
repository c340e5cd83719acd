"""How well edges are predicted."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

BINS = 10
# A float32 probability cannot come closer to 1 than this without being 1.
_SUREST = 2.0**-24


class Scores(NamedTuple):
    """How one set of predictions of binary edges did."""

    auc: float
    log_score: float
    ece: float  # the expected calibration error
    calibration: pd.DataFrame


class WeightedScores(NamedTuple):
    """How one set of predictions of weighted edges did."""

    gain: float  # the share by which `mse` is below that of each pair's own mean
    mse: float
    log_score: float
    coverage: float  # of the central 90% predictive interval
    calibration: pd.DataFrame


def auc(probability: Tensor, present: Tensor) -> float:
    """How often a present edge outranks an absent one, ties counting half. NaN without both."""
    values = probability.cpu().numpy()
    is_present = present.cpu().numpy().astype(bool)
    of_present = np.sort(values[is_present])
    of_absent = np.sort(values[~is_present])
    if not len(of_present) or not len(of_absent):
        return float("nan")
    wins = np.searchsorted(of_absent, of_present, side="left").sum()
    wins_and_ties = np.searchsorted(of_absent, of_present, side="right").sum()
    return float((wins + wins_and_ties) / (2 * len(of_present) * len(of_absent)))


def log_score(probability: Tensor, present: Tensor) -> float:
    """The mean natural log of the probability given to what happened. Zero is perfect."""
    probability = probability.double()
    of_outcome = probability.where(present.bool(), 1 - probability)
    return float(of_outcome.clamp(min=_SUREST).log().mean())


def calibration_table(probability: Tensor, present: Tensor) -> pd.DataFrame:
    """A row for each of the bins [0, 0.1], (0.1, 0.2], ... of the probability.

    `edges` fall in it, with the mean probability `predicted`, and the share `observed` of them
    are present. Both are NaN for an empty bin.
    """
    values = probability.cpu().numpy()
    limits = np.arange(BINS + 1) / BINS
    # In the values' own precision, or a float32 0.1 would lie above the first bin.
    bin_of_edge = np.searchsorted(limits[1:-1].astype(values.dtype), values)
    table = pd.DataFrame({"low": limits[:-1], "high": limits[1:]})
    table["edges"] = np.bincount(bin_of_edge, minlength=BINS)
    table["predicted"] = np.bincount(bin_of_edge, values, BINS) / table["edges"]
    table["observed"] = np.bincount(bin_of_edge, present.cpu().numpy(), BINS) / table["edges"]
    return table


def calibration_error(table: pd.DataFrame) -> float:
    """The expected calibration error: the gap between predicted and observed, over all edges."""
    gap = (table["predicted"] - table["observed"]).abs()
    return float((gap * table["edges"]).sum() / table["edges"].sum())


def score(probability: Tensor, present: Tensor) -> Scores:
    """All the scores of some probabilities [edges], given which edges are `present`."""
    table = calibration_table(probability, present)
    return Scores(
        auc=auc(probability, present),
        log_score=log_score(probability, present),
        ece=calibration_error(table),
        calibration=table,
    )


def transform_table(transformed: Tensor) -> pd.DataFrame:
    """The share of edges `observed` in each tenth of their own predictive distributions.

    `transformed` [edges] are their probability integral transforms.
    """
    table = calibration_table(transformed, transformed)
    return table.assign(predicted=1 / BINS, observed=table["edges"] / len(transformed))
