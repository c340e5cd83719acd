"""Least squares on each edge alone, with Benjamini and Hochberg's findings."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# Numbers held at once in each working array.
_PIECE = 2**22
# Patterns of signs that give the sd of a sum of squared effects.
_FLIPS = 200


class Estimates(NamedTuple):
    """One contrast of each edge, [pairs]. It is NaN where the edge's subjects cannot give it, or
    leave no residual.
    """

    effect: np.ndarray
    variance: np.ndarray
    freedom: np.ndarray  # degrees of freedom
    null_sd: float  # of the sum of the squared effects if there are none, however edges correlate

    def half_width(self, mass: float = 0.95) -> np.ndarray:
        from scipy.special import stdtrit

        return stdtrit(self.freedom, (1 + mass) / 2) * np.sqrt(self.variance)

    def p(self) -> np.ndarray:
        """Two-sided."""
        from scipy.special import stdtr

        return 2 * stdtr(self.freedom, -np.abs(self.effect) / np.sqrt(self.variance))

    def found(self, fdr: float) -> np.ndarray:
        """The sign of each finding among the edges that have an estimate, and 0 for the rest."""
        from scipy.stats import false_discovery_control

        known, signs = ~np.isnan(self.effect), np.zeros(len(self.effect))
        signs[known] = np.sign(self.effect[known]) * (
            false_discovery_control(self.p()[known]) <= fdr
        )
        return signs


def regress_edges(
    edges: Tensor,
    functions: Tensor,
    contrast: Tensor,
    group: Tensor | None = None,
    robust: bool = False,
) -> Estimates:
    """Regress each column of [subjects, pairs] on an intercept and `functions` [functions,
    subjects], over the subjects in whom it is not NaN. `contrast` [functions] weighs the slopes.

    With a `group` [subjects], or if `robust`, the variance is a sandwich in which each group's
    score is corrected for its leverage. For groups of one that is HC2. Its degrees of freedom
    come from the effective number of groups (Carter, Schnepel and Steigerwald, 2017).
    """
    design = torch.cat([functions.new_ones(1, len(edges)), functions]).T.double()
    # Columns of length 1 keep the rank from depending on the functions' units.
    lengths = design.norm(dim=0).clamp(min=1e-300)
    design, contrast = (
        design / lengths,
        torch.nn.functional.pad(contrast.double(), (1, 0)) / lengths,
    )
    units = torch.arange(len(edges)) if group is None else group.unique(return_inverse=True)[1]
    signs = torch.from_numpy(
        np.random.default_rng(0).choice([-1.0, 1.0], (int(units.max()) + 1, _FLIPS))
    )
    parts, null = [], design.new_zeros(_FLIPS)
    for piece in edges.T.split(max(1, _PIECE // design.numel())):
        *part, scores = _regress(
            piece.double(), design, contrast, units, robust or group is not None
        )
        parts.append(torch.stack(part))
        null += (scores @ signs).square().sum(0)
    effect, variance, freedom = torch.cat(parts, 1).numpy()
    return Estimates(effect, variance, freedom, float(null.std()))


def _regress(
    values: Tensor, design: Tensor, contrast: Tensor, units: Tensor, robust: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Of [pairs, subjects]: the effects, variances, degrees of freedom, and each group's score."""

    def by_group(each: Tensor) -> Tensor:
        sums = each.new_zeros(len(each), int(units.max()) + 1, *each.shape[2:])
        return sums.index_add_(1, units, each)

    seen = ~values.isnan()
    # Edges that every subject has share one row of what follows.
    seen = (seen[:1] if seen.all() else seen).double()
    shares, directions = torch.linalg.eigh((seen[..., None] * design).mT @ design)
    present = shares > 1e-11
    root = directions / shares.where(present, torch.inf).sqrt()[:, None]
    basis = seen[..., None] * (design @ root)  # orthonormal  [rows, subjects, functions]
    weights = (basis @ (contrast @ root)[..., None])[..., 0]
    estimable = (weights @ design - contrast).norm(dim=1) < 1e-4 * contrast.norm()

    values = (values - values.nanmean(1, keepdim=True)).nan_to_num()
    rest = values - torch.einsum("pf,psf->ps", torch.einsum("ps,psf->pf", values, basis), basis)
    own = by_group(weights.square())
    left = own - by_group(weights[..., None] * basis).square().sum(2)
    scores = by_group(weights * rest) * (own / left.where(left > 1e-9 * own, torch.inf)).sqrt()
    if robust:
        variance = scores.square().sum(1)
        freedom = (own.sum(1).square() / own.square().sum(1) - 1).clamp(min=1)
    else:
        freedom = seen.sum(1) - present.sum(1)
        variance = rest.square().sum(1) / freedom * own.sum(1)
    known = estimable & (freedom > 0) & (variance > 1e-12 * values.square().mean(1) * own.sum(1))
    known &= seen.sum(1) > present.sum(1)
    effect = (weights * values).sum(1)
    blank = torch.where(known, 0, torch.nan)
    return effect + blank, variance + blank, freedom + blank, scores.where(known[:, None], 0)
