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

# A network's own noise, s, is at least this share of the variance.
_LEAST_OWN = 0.02
_MOST_STEPS = 50


class Root(NamedTuple):
    """For the clusters of one size, the matrices that make their members independent."""

    members: Tensor  # [clusters, size]
    inverse: Tensor  # of the covariance's Cholesky factor  [clusters, size, size]


def members_by_size(cluster: Tensor) -> list[Tensor]:
    """The subjects in each cluster, as one table [clusters, size] for each size."""
    sizes = cluster.bincount()
    order = cluster.argsort(stable=True)
    return [order[sizes[cluster[order]] == size].view(-1, size) for size in sizes.unique().tolist()]


def fit_roots(levels: Sequence[RandomEffects], residuals: Iterable[Tensor]) -> tuple[Root, ...]:
    """The whitening matrices of the fitted covariance, which has a mean variance of 1.

    `levels` go from the outermost in, and the residuals come in pieces [subjects, some pairs].
    """
    # Its import takes half a second, which other fits are spared.
    from scipy.optimize import minimize

    model = _MixedModel(levels, residuals)
    options = {"maxiter": _MOST_STEPS}
    best = minimize(model.deviance, model.start(), jac=True, method="L-BFGS-B", options=options)
    covariances = _with_mean_variance_one(model.covariances(model.components(best.x)))
    return tuple(
        Root(members, torch.linalg.inv(torch.linalg.cholesky(covariance)))
        for members, covariance in zip(model.members, covariances, strict=True)
    )


class _Components(NamedTuple):
    """Square roots of the variance components, which the optimiser may move freely."""

    own: float  # of s, beyond its least
    levels: list[Tensor]  # of each level's G


class _LevelDesign(NamedTuple):
    """One level's random effects in the clusters of one size."""

    columns: Tensor  # Z  [clusters, size, effects]
    shared: Tensor  # whether two members have the same effects  [clusters, size, size]


class _MixedModel:
    """The likelihood of the variance components. Its lists have an item for each cluster size."""

    def __init__(self, levels: Sequence[RandomEffects], residuals: Iterable[Tensor]) -> None:
        self.members = members_by_size(levels[0].group)
        self._subjects = len(levels[0].group)
        self._widths = [level.columns.shape[1] for level in levels]
        self._designs = [[_in_clusters(level, table) for level in levels] for table in self.members]
        products = [torch.zeros(())] * len(self.members)
        for piece in residuals:
            for number, table in enumerate(self.members):
                rows = piece[table]
                products[number] = products[number] + (rows @ rows.mT).double()
        self._observed = _with_mean_variance_one([total.cpu() for total in products])

    def start(self) -> np.ndarray:
        return np.concatenate([[0.7], *(0.4 * np.eye(width).ravel() for width in self._widths)])

    def components(self, point: np.ndarray) -> _Components:
        parts = torch.tensor(point[1:]).split([width**2 for width in self._widths])
        roots = [part.view(width, width) for part, width in zip(parts, self._widths, strict=True)]
        return _Components(own=float(point[0]), levels=roots)

    def covariances(self, components: _Components) -> list[Tensor]:
        """s I + the sum of Z G Z', each [clusters, size, size]."""
        covariances = []
        for table, designs in zip(self.members, self._designs, strict=True):
            identity = torch.eye(table.shape[1], dtype=torch.float64)
            covariance = identity * (_LEAST_OWN + components.own**2)
            for design, root in zip(designs, components.levels, strict=True):
                loadings = design.columns @ root
                covariance = covariance + loadings @ loadings.mT * design.shared
            covariances.append(covariance)
        return covariances

    def deviance(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """log |C| + trace(C^-1 S) for each subject, and its gradient."""
        components = self.components(point)
        value = 0.0
        gradient = torch.zeros(len(point), dtype=torch.float64)
        by_size = zip(self.covariances(components), self._observed, self._designs, strict=True)
        for covariance, observed, designs in by_size:
            factor = torch.linalg.cholesky(covariance)
            precision = torch.cholesky_inverse(factor)
            log_determinant = 2 * factor.diagonal(0, 1, 2).log().sum()
            value += float(log_determinant + (precision * observed).sum())

            by_covariance = precision - precision @ observed @ precision
            by_own = components.own * by_covariance.diagonal(0, 1, 2).sum()[None]
            by_levels = [
                ((z.mT @ (by_covariance * shared) @ z).sum(0) @ root).flatten()
                for (z, shared), root in zip(designs, components.levels, strict=True)
            ]
            gradient += 2 * torch.cat([by_own, *by_levels])
        return value / self._subjects, gradient.numpy() / self._subjects


def _in_clusters(level: RandomEffects, members: Tensor) -> _LevelDesign:
    group = level.group[members]
    return _LevelDesign(level.columns[members], shared=group[..., None] == group[:, None])


def _with_mean_variance_one(matrices: list[Tensor]) -> list[Tensor]:
    variance = torch.cat([matrix.diagonal(0, 1, 2).flatten() for matrix in matrices]).mean()
    return [matrix / variance.clamp(min=1e-30) for matrix in matrices]
