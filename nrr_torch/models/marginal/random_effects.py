"""The working covariance of a cluster's networks, under random slopes or nested groups.

It is a linear mixed model's, s I + the sum over the levels of Z G Z', with one set of variance
components for all the edges. They maximise the likelihood of the edges' standardised residuals.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.design.groups import RandomEffects

# A network's own noise is at least this share of the variance.
_LEAST_OWN = 0.02
_MOST_STEPS = 50


class Root(NamedTuple):
    """For the clusters of one size, the matrices that make their members independent."""

    members: Tensor  # [clusters, size]
    inverse: Tensor  # of the covariance's Cholesky factor  [clusters, size, size]


def by_size(cluster: Tensor) -> list[Tensor]:
    """The subjects in each cluster, as one table [clusters, size] for each size."""
    sizes, order = cluster.bincount(), cluster.argsort(stable=True)
    return [order[sizes[cluster[order]] == size].view(-1, size) for size in sizes.unique().tolist()]


def fit_roots(levels: Sequence[RandomEffects], residuals: Iterable[Tensor]) -> tuple[Root, ...]:
    """For `levels` from the outermost in, and residuals in pieces [subjects, some pairs].

    The covariance is scaled to a mean variance of 1.
    """
    tables, subjects = by_size(levels[0].group), len(levels[0].group)
    products = [torch.zeros(*x.shape, x.shape[1], dtype=torch.float64) for x in tables]
    for piece in residuals:
        for total, members in zip(products, tables, strict=True):
            total += (rows := piece[members]) @ rows.mT
    products = _of_mean_variance_one(products)
    # For each size and level: Z, and which two members share the level's effects.
    designs = [
        [(z[members], group[members][..., None] == group[members][:, None]) for group, z in levels]
        for members in tables
    ]
    widths = [level.columns.shape[1] for level in levels]

    def unpacked(point: np.ndarray) -> tuple[float, list[Tensor]]:
        """The root of a network's own variance beyond the least, and a root of each G."""
        parts = torch.tensor(point[1:]).split([n * n for n in widths])
        return float(point[0]), [x.view(n, n) for x, n in zip(parts, widths, strict=True)]

    def covariances(own: float, roots: list[Tensor]) -> list[Tensor]:
        found = []
        for members, design in zip(tables, designs, strict=True):
            total = torch.eye(members.shape[1], dtype=torch.float64) * (_LEAST_OWN + own**2)
            for (z, shared), root in zip(design, roots, strict=True):
                total = total + (z @ root) @ (z @ root).mT * shared
            found.append(total)
        return found

    def deviance(point: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient."""
        (own, roots), value, gradient = unpacked(point), 0.0, torch.zeros(len(point)).double()
        for total, observed, design in zip(covariances(own, roots), products, designs, strict=True):
            precision = torch.cholesky_inverse(factor := torch.linalg.cholesky(total))
            value += float(2 * factor.diagonal(0, 1, 2).log().sum() + (precision * observed).sum())
            slope = precision - precision @ observed @ precision
            parts = [
                ((z.mT @ (slope * shared) @ z).sum(0) @ root).flatten()
                for (z, shared), root in zip(design, roots, strict=True)
            ]
            gradient += 2 * torch.cat([own * slope.diagonal(0, 1, 2).sum()[None], *parts])
        return value / subjects, gradient.numpy() / subjects

    start = np.concatenate([[0.7], *(0.4 * np.eye(n).ravel() for n in widths)])
    # Its import takes half a second, which other fits are spared.
    from scipy.optimize import minimize

    best = minimize(deviance, start, jac=True, method="L-BFGS-B", options={"maxiter": _MOST_STEPS})
    fitted = _of_mean_variance_one(covariances(*unpacked(best.x)))
    return tuple(
        Root(members, torch.linalg.inv(torch.linalg.cholesky(total)))
        for members, total in zip(tables, fitted, strict=True)
    )


def _of_mean_variance_one(matrices: list[Tensor]) -> list[Tensor]:
    variance = torch.cat([each.diagonal(0, 1, 2).flatten() for each in matrices]).mean()
    return [each / variance.clamp(min=1e-30) for each in matrices]
