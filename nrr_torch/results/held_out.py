"""Scoring predictions of the edges that a fit did not see, and choosing a rank by them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.design.families import Weighted
from nrr_torch.design.problem import Problem
from nrr_torch.design.scores import Scores, WeightedScores, score, transform_table
from nrr_torch.models.baseline import fit_null
from nrr_torch.models.protocol import CohortPredictive

# A gain is substantial if it closes this share of the gap to a perfect score. A fixed step would
# not do: most pairs are easy in one cohort, where 0.001 of AUC is much, and hard in another.
SUBSTANTIAL = 0.02
# Edges that are scored at once.
_PIECE = 2**12


def score_held_out(problem: Problem, source: CohortPredictive) -> Scores | WeightedScores:
    """Score a fit or a rival on the problem's hidden edges alone."""
    hidden = problem.held_out
    assert hidden is not None
    family = problem.family
    truth = problem.all_edges()[hidden]
    if not isinstance(family, Weighted):
        return score(source.fitted[hidden].clamp(0, 1), truth)

    mse = _mean_square(family.errors(source.fitted[hidden], truth))
    null_mse = _mean_square(family.errors(fit_null(problem).fitted[hidden], truth))
    gain = 1 - mse / null_mse if null_mse else float("nan")
    log_densities, transforms = _judge_forecasts(problem, family, source)
    within_central_90 = (transforms > 0.05) & (transforms < 0.95)
    coverage = float(within_central_90.double().mean())
    log_density = float(log_densities.mean())
    return WeightedScores(gain, mse, log_density, coverage, transform_table(transforms))


def _mean_square(errors: Tensor) -> float:
    return float(errors.double().square().mean())


def _judge_forecasts(
    problem: Problem, family: Weighted, source: CohortPredictive
) -> tuple[Tensor, Tensor]:
    """Each hidden edge's log predictive density, and its probability integral transform.

    Pairs that never vary have no distribution, and are passed over.
    """
    hidden = problem.held_out
    assert hidden is not None
    if problem.constants is not None:
        hidden = hidden & problem.constants.isnan()
    rng = np.random.default_rng([problem.settings.seed, *b"places"])
    truth = problem.all_edges()
    log_densities = []
    transforms = []
    for positions in hidden.nonzero().split(_PIECE):
        subject, pair = positions.T
        forecast = source.forecast(subject, pair)
        by_draw, transform = family.judge(forecast, truth[subject, pair].double(), rng)
        log_densities.append(by_draw.logsumexp(0) - np.log(len(by_draw)))
        transforms.append(transform)
    return torch.cat(log_densities), torch.cat(transforms)


def choose_rank(scores: Mapping[int, float]) -> int:
    """Going up the ranks, the last before one that gains little. A perfect score is 1."""
    chosen, *higher = sorted(scores)
    for rank in higher:
        gain = scores[rank] - scores[chosen]
        is_substantial = gain > SUBSTANTIAL * (1 - scores[chosen])
        if not is_substantial:
            break
        chosen = rank
    return chosen


def pool_calibration(splits: Sequence[Scores | WeightedScores]) -> pd.DataFrame:
    """One calibration table for the edges of all the splits."""
    tables = [split.calibration for split in splits]
    edges = sum(table["edges"] for table in tables)
    if isinstance(splits[0], WeightedScores):
        return tables[0].assign(edges=edges, observed=edges / np.sum(edges))

    def weighted_mean(column: str) -> pd.Series:
        return sum(table[column].fillna(0) * table["edges"] for table in tables) / edges

    return tables[0].assign(
        edges=edges, predicted=weighted_mean("predicted"), observed=weighted_mean("observed")
    )
