"""The share of the networks' variance that a term explains.

The plain R squared is never below the noise's share, which in a small study is most of it. Here the
estimates' own robust variance is taken off their squares.
"""

from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy.special import stdtrit
from torch import Tensor

from nrr_torch.design.problem import Problem
from nrr_torch.estimates.algebra import orthonormal, span, with_intercept, without
from nrr_torch.estimates.estimates import cluster_sums
from nrr_torch.estimates.ordinary import least_squares
from nrr_torch.permutation.hypothesis import of_term
from nrr_torch.results.analysis import Analysis
from nrr_torch.results.effect_map import (
    clusters_of,
    errors_of,
    flipped_squares,
    random_signs,
    residual_sd,
    well_estimated,
)

_FLIPS = 400


def variance_table(analysis: Analysis) -> pd.DataFrame:
    """The table of `Fit.variance_explained`."""
    rows = [
        analysis.tables.kept(("variance", term), partial(share_of_term, analysis.problem, term))
        for term in analysis.terms
    ]
    return pd.DataFrame(rows, columns=["trait", "share", "low", "high"])


def share_of_term(problem: Problem, term: str) -> tuple[str, float, float, float]:
    """The term's share of what the other terms leave, summed over the edges, and its interval."""
    hypothesis = of_term(problem, term)
    scans = hypothesis.functions.shape[1]
    adjusted = without(hypothesis.functions.T, span(with_intercept(hypothesis.others))).T
    functions = orthonormal(adjusted / hypothesis.functions.norm(dim=1, keepdim=True))
    functions = functions[functions.any(1)]
    edges = problem.working_edges[:, problem.observed_pairs]
    sd = residual_sd(hypothesis, edges)
    cluster = clusters_of(hypothesis)
    rng = np.random.default_rng([problem.settings.seed, *b"variance"])
    signs = random_signs(_FLIPS, int(cluster.max()) + 1, rng)

    effects = []
    noises = []  # what each function's squared estimates would sum to with no effect
    null_squares = torch.zeros(_FLIPS)
    along_effect = torch.zeros(signs.shape[1])  # each cluster's part in the error along the map
    usable = None
    freedoms = []
    for number in range(len(functions)):
        errors = errors_of(hypothesis._replace(functions=functions.roll(-number, 0)), edges)
        usable = well_estimated(errors, sd) if usable is None else usable
        effect = errors.effect * usable
        scores = errors.scores.mul_(usable)
        effects.append(effect.double())
        noises.append(float(scores.square().sum()))
        null_squares += flipped_squares(scores, signs)
        along_effect += scores @ effect
        freedoms.append(errors.freedom)
    if usable is None or not usable.any():
        return term, np.nan, np.nan, np.nan

    maps = torch.stack(effects)
    products = maps @ maps.T  # [functions, functions]
    squares = float(products.trace())
    true_products = products - torch.tensor(noises).diag()
    # Each scan's part in the explained sum.
    of_scans = (true_products @ functions * functions).sum(0).clamp(min=0)

    design = span(with_intercept(torch.cat([functions, hypothesis.others])))
    residual_squares = least_squares(edges[:, usable], design).residuals.square_().sum(1)
    relative_variance = _relative_variance(of_scans, residual_squares, cluster)
    explained = _with_interval(
        estimate=float(true_products.trace()),
        null_variance=float(null_squares.var()),
        per_unit=4 * float(along_effect.square().sum()) / max(squares, 1e-300),
        per_square=relative_variance,
        t=float(stdtrit(max(freedoms[0], 2), 0.975)),
    )
    # The term's functions have length 1, so their sums of squares are over the scans that the other
    # terms leave free.
    unexplained = float(sd[usable].square().sum()) * (scans - design.shape[1] + len(functions))
    share, low, high = (explained / (explained + unexplained)).tolist()
    return term, share, low, high


def _relative_variance(explained: Tensor, unexplained: Tensor, cluster: Tensor) -> float:
    """That of the log of the ratio of two sums over the scans, had other people been drawn."""
    shares = [part / part.sum() for part in (explained + 1e-300, unexplained.double())]
    return float(cluster_sums((shares[0] - shares[1])[:, None], cluster).square().sum())


def _with_interval(
    estimate: float, null_variance: float, per_unit: float, per_square: float, t: float
) -> np.ndarray:
    """The estimate, and the least and the most of the sums s that are within t sds of it.

    The estimate's variance is null_variance + per_unit s + per_square s^2. None is below 0.
    """
    estimate = max(estimate, 0.0)
    square = max(1 - t**2 * per_square, 0.05)
    middle = (estimate + t**2 * per_unit / 2) / square
    half_width = np.sqrt(middle**2 - (estimate**2 - t**2 * null_variance) / square)
    return np.array([estimate, max(middle - half_width, 0), middle + half_width])
