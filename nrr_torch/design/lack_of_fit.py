"""Confounds of whole numbers that act as levels, such as sites, whatever their columns are called.

This is the classical lack-of-fit test: does a mean for each value explain more than the design?
"""

import shlex

import numpy as np
import torch
from scipy.special import betainc
from torch import Tensor

from nrr_torch.design.estimable import MOST_LEVELS_OF_CONFOUND
from nrr_torch.design.problem import Problem
from nrr_torch.errors import warn

_MOST_PAIRS = 2000
_FALSE_ALARM = 1e-3


def check_confounds_are_smooth(problem: Problem, edges: Tensor) -> None:
    """Warn of a numeric confound whose values move the edges [subjects, pairs] in no order."""
    confounds = [factor.trait for factor in problem.design.factors if factor.confound]
    independent = _one_scan_of_each_group(problem)
    for trait in confounds:
        values = trait.values[independent]
        levels, codes = values.unique(return_inverse=True)
        may_be_levels = 3 <= len(levels) <= min(MOST_LEVELS_OF_CONFOUND, len(values) / 2)
        if trait.levels or not may_be_levels or values.frac().any():
            continue
        some_pairs = edges[independent, :: 1 + edges.shape[1] // _MOST_PAIRS]
        working = problem.family.working(some_pairs.double())
        design = problem.design.functions.T[independent].double()
        if _lack_of_fit_p(working, design, codes) < _FALSE_ALARM:
            warn(
                f"The confound {trait.name!r} was fitted as a smooth curve, but the edges differ "
                f"among its {len(levels)} values by more than a curve explains. That can give "
                "false findings. If the numbers name sites or other groups, give --categorical "
                f"{shlex.quote(trait.name)} (categorical={trait.name!r})."
            )


def _one_scan_of_each_group(problem: Problem) -> Tensor:
    """The positions of scans that are independent of each other."""
    group = problem.layout.group
    if group is None:
        return torch.arange(len(problem.cohort))
    _, firsts = np.unique(group.numpy(), return_index=True)
    return torch.from_numpy(firsts)


def _lack_of_fit_p(edges: Tensor, design: Tensor, codes: Tensor) -> float:
    """The p-value of the mean share of error that the levels leave, as if it were one edge's.

    That is right if all the edges move together, and cautious otherwise.
    """
    centred = (edges - edges.nanmean(0)).nan_to_num()
    constant = torch.ones(len(design), 1, dtype=design.dtype)
    indicators = torch.nn.functional.one_hot(codes).to(design)
    smooth_error, smooth_rank = _residual_squares(centred, torch.cat([constant, design], 1))
    free_error, free_rank = _residual_squares(centred, torch.cat([indicators, design], 1))
    added = free_rank - smooth_rank
    left = len(edges) - free_rank
    varies = smooth_error > 0
    if added < 1 or left < 1 or not varies.any():
        return 1.0
    # Pooled as shares of each edge's error, so that no rare edge decides it.
    share_left = float((free_error[varies] / smooth_error[varies]).mean())
    return float(betainc(left / 2, added / 2, min(share_left, 1)))


def _residual_squares(edges: Tensor, columns: Tensor) -> tuple[Tensor, int]:
    """Each edge's residual sum of squares [pairs] on some columns, and the columns' rank."""
    directions, sizes, _ = torch.linalg.svd(columns, full_matrices=False)
    basis = directions[:, sizes > 1e-6 * sizes[0]]
    residuals = edges - basis @ (basis.T @ edges)
    return residuals.square().sum(0), basis.shape[1]
