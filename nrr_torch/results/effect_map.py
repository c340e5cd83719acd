"""A contrast's effect on every edge by plain least squares, with each person's part in its error.

Unlike a posterior mean it is not shrunk, and so sums of its products can be freed of their bias.
A numeric trait is taken as a straight line.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.problem import Problem
from nrr_torch.estimates.algebra import span, with_intercept
from nrr_torch.estimates.estimates import floored
from nrr_torch.estimates.ordinary import residual_variance
from nrr_torch.estimates.t_tests import ClusterErrors
from nrr_torch.permutation.hypothesis import Hypothesis, of_contrast

# A pair that so few have that its standard error is so many times the usual would swamp any sum.
_MOST_ERROR = 4.0


class EffectMap(NamedTuple):
    """On the working scale, for the pairs that can give the contrast."""

    pairs: Tensor  # their positions among all
    errors: ClusterErrors  # of the change from the contrast's first point to its last
    sd: Tensor  # of each pair's residuals, `floored`  [pairs]
    cluster: Tensor  # each scan's row of the scores  [scans]

    @classmethod
    def of(cls, problem: Problem, contrast: Contrast) -> "EffectMap":
        hypothesis = of_contrast(problem, contrast)
        errors = errors_of(hypothesis, problem.working_edges)
        errors = errors._replace(known=errors.known & problem.compared_pairs(contrast))
        sd = residual_sd(hypothesis, problem.working_edges)
        pairs = well_estimated(errors, sd).nonzero()[:, 0]
        if len(pairs) < len(sd):
            errors = errors.of_pairs(pairs)
        return cls(pairs, errors, floored(sd[pairs]), clusters_of(hypothesis))


def clusters_of(hypothesis: Hypothesis) -> Tensor:
    """Each scan's cluster, numbered from 0 with no gaps."""
    if hypothesis.group is None:
        return torch.arange(hypothesis.functions.shape[1])
    return hypothesis.group.unique(return_inverse=True)[1]


def errors_of(hypothesis: Hypothesis, edges: Tensor) -> ClusterErrors:
    """The slope of each column of [scans, pairs] on the hypothesis's first function."""
    return hypothesis.cluster_errors(edges, torch.eye(len(hypothesis.functions))[0])


def residual_sd(hypothesis: Hypothesis, edges: Tensor) -> Tensor:
    """Each column's sd once all the terms are out, [pairs]."""
    basis = span(with_intercept(torch.cat([hypothesis.functions, hypothesis.others])))
    return residual_variance(edges, basis).sqrt()


def well_estimated(errors: ClusterErrors, sd: Tensor) -> Tensor:
    """The pairs whose slope is known, and not from very few people, bool [pairs]."""
    relative_error = (errors.scores.norm(dim=0) / sd).where(errors.known, torch.nan)
    return relative_error <= _MOST_ERROR * relative_error.nanmedian()


def random_signs(flips: int, clusters: int, rng: np.random.Generator) -> Tensor:
    return torch.from_numpy(rng.choice([-1.0, 1.0], (flips, clusters))).float()


def flipped_squares(scores: Tensor, signs: Tensor) -> Tensor:
    """The sums of squares [flips] of maps of noise alone, made from scores [clusters, pairs]."""
    by_piece = [(signs @ piece).square_().sum(1) for piece in scores.split(2048, 1)]
    return torch.stack(by_piece).sum(0)
