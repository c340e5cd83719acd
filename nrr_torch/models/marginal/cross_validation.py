"""Residual networks, each seen in directions that were learned without it.

A basis fits the rows that made it too well, so variances along it must be measured on other rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.estimates.algebra import coarse_span, inner_products, pieces, without
from nrr_torch.estimates.estimates import Estimates, cluster_sums
from nrr_torch.estimates.generalised import Regression
from nrr_torch.models.marginal.spectrum import Entries, Spectrum

# With less residual freedom than this, only the regions' and the edges' variances are learned.
FEWEST_ROWS = 10
MOST_FACTORS = 10
_MOST_DEPTH = 48
# There are half as many folds from so many clusters on.
_FOLDS = 10
_MANY_CLUSTERS = 300
# The directions are learned from at most so many rows, and the variances from all.
MOST_ROWS = 1000
_SUBSPACE_ITERATIONS = 6


class Axes(NamedTuple):
    """The directions in which some residual networks vary."""

    loadings: Tensor  # the principal factors', orthonormal  [factors, entries]
    spectrum: Spectrum  # of what the factors leave


class HeldOutRows(NamedTuple):
    """The residuals of some whole clusters, in the axes that were learned without them."""

    subjects: Tensor  # [rows]
    scores: Tensor  # on the factors  [rows, factors]
    rest: Tensor  # what the factors leave; it may be overwritten  [rows, entries]
    spectrum: Spectrum


class CrossValidation:
    """It iterates over `HeldOutRows`. But for the `subjects`, all is on the entries' device.

    Attributes:
        axes: those of all the rows, in which the variances will be used
        effective_clusters: as in `Regression`
    """

    def __init__(
        self,
        regression: Regression,
        estimates: Estimates,
        entries: Entries,
        most_factors: int = MOST_FACTORS,
    ) -> None:
        self._device = entries.device
        self._residuals = estimates.residuals
        self._cluster = estimates.cluster
        self._clusters = int(estimates.cluster.max()) + 1
        folds = min(self._clusters, _FOLDS if self._clusters < _MANY_CLUSTERS else _FOLDS // 2)
        fold = estimates.cluster % folds
        learner = _AxesLearner(regression, estimates.residuals, fold, entries, most_factors)
        self._axes_without_fold = [learner.axes(left_out=fold) for fold in range(folds)]
        self.axes = learner.axes()
        self._sandwich = regression.sandwich(regression.contrasts).to(self._device)
        subjects, rank = regression.design.shape
        self._residual_freedom = subjects - rank
        self.effective_clusters = regression.effective_clusters().to(self._device)

    def __iter__(self) -> Iterator[HeldOutRows]:
        folds = len(self._axes_without_fold)
        for fold, (loadings, spectrum) in enumerate(self._axes_without_fold):
            clusters = torch.arange(fold, self._clusters, folds)
            for piece in pieces(len(clusters), self._residuals.numel() // self._clusters):
                subjects = torch.isin(self._cluster, clusters[piece]).nonzero()[:, 0]
                rows = self._residuals[subjects].to(self._device)
                scores = rows @ loadings.T
                yield HeldOutRows(subjects, scores, rows.sub_(scores @ loadings), spectrum)

    def variances(self, subjects: Tensor, values: Tensor) -> Tensor:
        """What some clusters' `values` [rows, items] add to each variance, [1 + effects, items].

        The first row is for the variance of one subject, and the rest are the effects' sandwiches.
        """
        squares = values.square()
        weights = self._sandwich[subjects]
        if self._clusters == len(self._residuals):
            of_effects = weights.square().T @ squares
        else:
            cluster = self._cluster[subjects].unique(return_inverse=True)[1]
            scores = (cluster_sums(values * weight[:, None], cluster) for weight in weights.T)
            of_effects = torch.stack([score.square_().sum(0) for score in scores])
        of_subject = squares.sum(0, keepdim=True) / self._residual_freedom
        return torch.cat([of_subject, of_effects])


class _AxesLearner:
    """Learns axes from the rows outside a fold, with the design regressed out of those afresh.

    The axes are then independent of the fold's own residuals, which they otherwise would not be.
    """

    def __init__(
        self,
        regression: Regression,
        residuals: Tensor,
        fold: Tensor,
        entries: Entries,
        most_factors: int,
    ) -> None:
        subjects = len(residuals)
        count = min(subjects, MOST_ROWS)
        taken = torch.arange(count) * subjects // count
        self._rows = (residuals if count == subjects else residuals[taken]).to(entries.device)
        self._design = regression.design[taken]
        self._fold = fold[taken]
        self._entries = entries

        self._regions_only = regression.freedom < FEWEST_ROWS
        if self._regions_only:
            self._factors = 0
            self._depth = 1
        else:
            self._factors = min(most_factors, regression.freedom // 4, residuals.shape[1] // 20)
            self._depth = min(_MOST_DEPTH, entries.regions // 2)

        self._gram = inner_products(self._rows, entries.device).cpu().double()
        rows_by_fold = (self._rows[self._fold == number] for number in range(int(fold.max()) + 1))
        self._fold_moments = torch.stack([entries.second_moment(rows) for rows in rows_by_fold])

    def axes(self, left_out: int = -1) -> Axes:
        """The axes of all the folds but one, or by default of all."""
        kept = (self._fold != left_out)[:, None]
        design = coarse_span(self._design * kept)
        scores = self._principal_scores(kept, design)
        # The networks along the factors, and then those along the design.
        removed = torch.cat([scores, design], 1).T.to(self._rows) @ self._rows
        loadings = torch.linalg.qr(removed[: self._factors].T).Q.T.contiguous()

        other_folds = torch.arange(len(self._fold_moments)) != left_out
        moment = self._fold_moments[other_folds].sum(0)
        moment -= self._entries.second_moment(removed)
        if self._regions_only:
            # Its first direction is the constant, whose coordinates are the regions' mean edges.
            unequal = torch.linspace(0, 0.01, self._entries.regions, device=moment.device)
            moment = torch.ones_like(moment) + unequal.diag()
        basis = torch.linalg.eigh(moment).eigenvectors.flip(2).contiguous()
        return Axes(loadings, Spectrum(self._entries, basis, self._depth))

    def _principal_scores(self, kept: Tensor, design: Tensor) -> Tensor:
        """The kept rows' orthonormal scores on their leading principal components, [rows, factors].

        It is subspace iteration, since only the leading ones are wanted.
        """
        rng = torch.Generator().manual_seed(0)
        scores = torch.randn(len(kept), 2 * self._factors, generator=rng, dtype=torch.float64)
        for _ in range(_SUBSPACE_ITERATIONS):
            scores = torch.linalg.qr(without(self._gram @ scores * kept, design)).Q
        rotation = torch.linalg.eigh(scores.T @ self._gram @ scores).eigenvectors.flip(1)
        return (scores @ rotation)[:, : self._factors]
