"""Learning the covariance of the estimates over the edges, from the regression's residuals.

A basis fits the rows that made it too well, so every variance is cross-validated. Each effect
gets its own by the sandwich rule: from one sum of residuals for each cluster, weighted as the
estimate weights them. That holds whatever the correlation within a cluster, and however sites or
levels differ in their noise.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.models.marginal.covariance import Directions, Smooth, Variances
from nrr_torch.models.marginal.missing import completed
from nrr_torch.models.marginal.regression import Regression, cluster_sums, pieces, span, without
from nrr_torch.models.marginal.spectrum import Entries, Spectrum

# With less residual freedom than this, only the regions' and the edges' variances are learned.
FEWEST_ROWS = 10
_FACTORS, _DEPTH, _FOLDS = 10, 48, 10
# The directions are learned from at most so many rows, and the variances from all.
_MOST_ROWS = 1000
# The variances within a band differ by at most this factor.
_BAND = math.sqrt(2)
# No entry's own variance is less than this share of the tail's. A lower floor slows the chains.
_FLOOR = 0.4
# With more of the pairs constant than this, the tail is too low to set that floor.
_MANY_CONSTANT = 0.25
# An effect's variance in some directions is drawn towards its usual one with so many rows' weight.
_PRIOR_ROWS = 10


class Noise(NamedTuple):
    """The first row of each variance is one subject's, and the others are the effects'."""

    basis: Tensor  # U  [sides, V, V]
    band: Tensor  # each coordinate's, int64  [coordinates]
    loadings: Tensor  # the principal factors', orthonormal, then the mean's  [factors, entries]
    factors: Tensor  # [1 + effects, factors]
    bands: Tensor  # with the entries' mean own variance  [1 + effects, bands]
    shared: Tensor  # without it  [1 + effects, bands]
    own: Tensor  # [1 + effects, entries]

    def directions(self) -> Directions:
        return Directions(self.basis, self.band, self.loadings, self.bands.shape[1])

    def variances(self, rows: int | slice) -> Variances:
        return Variances(self.factors[rows], self.shared[rows], self.own[rows])


def freedom(regression: Regression) -> int:
    """The independent rows that there are to learn from."""
    subjects, rank = regression.design.shape
    return min(subjects - rank, int(regression.whitening.cluster.max()))


class _Learner:
    """Directions from the rows outside a fold, with the design regressed out of those afresh.

    They are then independent of the fold's own residuals, which they otherwise would not be.
    """

    def __init__(
        self, regression: Regression, rows: Tensor, fold: Tensor, entries: Entries
    ) -> None:
        taken = torch.arange(count := min(len(fold), _MOST_ROWS)) * len(fold) // count
        self._rows = rows if count == len(fold) else rows[taken]
        self._design, self._fold, self._entries = regression.design[taken], fold[taken], entries
        self._simple = freedom(regression) < FEWEST_ROWS
        self._factors = min(_FACTORS, freedom(regression) // 4, rows.shape[1] // 20)
        self._depth = min(_DEPTH, entries.regions // 2)
        if self._simple:
            self._factors, self._depth = 0, 1
        self._gram = (self._rows @ self._rows.T).double()
        self._moments = torch.stack(
            [entries.second_moment(self._rows[self._fold == k]) for k in range(int(fold.max()) + 1)]
        )

    def __call__(self, left_out: int = -1) -> tuple[Tensor, Spectrum]:
        kept = (self._fold != left_out)[:, None]
        design, rng = span(self._design * kept), torch.Generator().manual_seed(0)
        scores = torch.randn(len(kept), 2 * self._factors, generator=rng, dtype=torch.float64)
        # Subspace iteration, since only the leading principal components are wanted.
        for _ in range(6):
            scores = torch.linalg.qr(without(self._gram @ scores * kept, design))[0]
        scores = scores @ torch.linalg.eigh(scores.T @ self._gram @ scores)[1].flip(1)
        removed = torch.cat([scores[:, : self._factors], design], 1).T.float() @ self._rows
        moment = self._moments[torch.arange(len(self._moments)) != left_out].sum(0)
        moment -= self._entries.second_moment(removed)
        if self._simple:
            # Its first direction is the constant, whose coordinates are the regions' mean edges.
            moment = torch.ones_like(moment) + torch.linspace(0, 0.01, len(moment.mT[0])).diag()
        basis = torch.linalg.eigh(moment)[1].flip(2).contiguous()
        loadings = torch.linalg.qr(removed[: self._factors].T)[0].T.contiguous()
        return loadings, Spectrum(self._entries, basis, self._depth)


class _HeldOut:
    """The residuals, each with directions that were learned without it."""

    def __init__(self, regression: Regression, rows: Tensor, entries: Entries) -> None:
        self._rows, self._cluster = rows, regression.whitening.cluster
        self._clusters = int(self._cluster.max()) + 1
        self._count = min(self._clusters, _FOLDS if self._clusters < 300 else _FOLDS // 2)
        learner = _Learner(regression, rows, self._cluster % self._count, entries)
        self._folds = [learner(fold) for fold in range(self._count)]
        self.loadings, self.spectrum = learner()
        self._weights = regression.sandwich(regression.contrasts)
        self.design_shape = subjects, rank = regression.design.shape
        self._freedom = subjects - rank
        self.worth = regression.worth()

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor, Tensor, Spectrum]]:
        """For some whole clusters: their rows' positions, their scores, and what those leave."""
        for fold, (loadings, spectrum) in enumerate(self._folds):
            clusters = torch.arange(fold, self._clusters, self._count)
            for run in pieces(len(clusters), self._rows.numel() // self._clusters):
                some = torch.isin(self._cluster, clusters[run]).nonzero()[:, 0]
                scores = (values := self._rows[some]) @ loadings.T
                yield some, scores, values.sub_(scores @ loadings), spectrum

    def variances(self, some: Tensor, values: Tensor) -> Tensor:
        """What these rows add to each variance, [1 + effects, items]."""
        squares, weights = values.square(), self._weights[some]
        if self._clusters == len(self._rows):
            effects = weights.square().T @ squares
        else:
            cluster = self._cluster[some].unique(return_inverse=True)[1]
            sums = (cluster_sums(values * weight[:, None], cluster) for weight in weights.T)
            effects = torch.stack([each.square_().sum(0) for each in sums])
        return torch.cat([squares.sum(0, keepdim=True) / self._freedom, effects])


def _moderated(variances: Tensor, trend: Tensor, rows: int) -> Tensor:
    """Shrink variances towards a trend, by as much as sampling explains of their logs' spread about
    it, in the manner of limma (Smyth 2004). Their mean ratio to it is kept.
    """
    ratios = variances / trend
    logs = (ratios / ratios.mean()).clamp(min=1e-3).log()
    sampling = torch.special.polygamma(1, torch.tensor(rows / 2))
    shrunk = (logs * (1 - sampling / logs.var(correction=0)).clamp(min=0)).exp()
    return trend * shrunk * (ratios.mean() / shrunk.mean())


def _bands(variances: Tensor, tail: Tensor, spectrum: Spectrum, rows: int) -> tuple[Tensor, Tensor]:
    """Each coordinate's band, and each band's variance. Unused coordinates join the first."""
    used, shape = spectrum.weight > 0, (spectrum.entries.sides, -1, spectrum.entries.regions)
    variances = variances.clamp(min=tail / 10)
    logs, along = variances.log().where(used, torch.nan).view(shape), torch.zeros(())
    # The trend is a product of one factor for each of the two columns of U.
    for _ in range(10):
        across = (logs - along).nanmean(2, keepdim=True)
        along = (logs - across).nanmean(1, keepdim=True)
    smooth = _moderated(variances[used], (across + along).exp().flatten()[used], rows)
    steps = ((smooth / tail).log() / math.log(_BAND)).floor().clamp(min=0)
    _, own, counts = steps.unique(return_inverse=True, return_counts=True)
    band = torch.zeros_like(used, dtype=torch.long).masked_scatter_(used, own)
    return band, own.bincount(smooth).float() / counts


def drawn_towards(ratios: Tensor, usual: Tensor, worth: Tensor) -> Tensor:
    """Estimates that are `worth` so many rows, shrunk towards their usual values."""
    return (worth * ratios + _PRIOR_ROWS * usual) / (worth + _PRIOR_ROWS)


def _relative(variances: Tensor, usual: Tensor, worth: Tensor) -> Tensor:
    """Each row's ratio to the first, drawn towards its `usual` one where few rows tell of it."""
    ratios = (variances + 1e-12) / (variances[0] + 1e-12)
    ratios[1:] = drawn_towards(ratios[1:], usual[1:, None], worth)
    return ratios


def _own(rows: _HeldOut, smooth: Tensor, tail: Tensor, seen: Tensor, count: int) -> Tensor:
    """What the other entries fail to predict of each, less what their own noise adds to that."""
    kept, left = (1 - rows.spectrum.diagonal(smooth)).clamp(min=0.01), torch.zeros(())
    for some, _, values, spectrum in rows:
        values -= spectrum.expand(spectrum.project(values) * smooth)
        left = left + rows.variances(some, values.div_(kept))
    left = completed(left, 1 / kept, seen, *rows.design_shape) + 1e-3 * tail[:, None]
    totals, typical = left @ kept, _moderated(left[0], 1 / kept, count)
    # A sandwich that is low by chance would make a finding, so it can only raise a variance.
    larger = torch.maximum(
        typical * (totals / totals[0])[:, None], left * (typical / left[0]).clamp(max=1).sqrt()
    )
    larger[0] = typical
    larger *= (totals / (larger @ kept))[:, None]
    return (larger - tail[:, None] * (1 / kept - 1)).clamp(min=_FLOOR * tail[:, None])


def _with_mean_factor(noise: Noise, rows: _HeldOut, residuals: Tensor, mean: Tensor) -> Noise:
    """One more factor, for what the variance of the networks' `mean` edge [entries] still lacks.

    Cross-validation spreads the variance of a true factor over the directions around it. The mean
    edge is usually close to one, and every block and region shares its error.
    """
    directions, variances = noise.directions(), noise.variances(slice(None))
    scores = (noise.loadings @ mean) * variances.factors
    coordinates = directions.spectrum.project(mean) * (variances.bands @ directions.members)
    covariances = directions.expand(Smooth(scores, coordinates)) + variances.own * mean
    modelled = (covariances @ mean)[:, None]
    ratios = rows.variances(torch.arange(len(residuals)), residuals @ mean[:, None]) / modelled
    ratios[1:] = drawn_towards(ratios[1:], ratios[0], rows.worth)
    loading = covariances[0] / covariances[0].norm()
    factor = (ratios - 1).clamp(min=0.01) * modelled / (loading @ mean).square()
    return noise._replace(
        loadings=torch.cat([noise.loadings, loading[None]]),
        factors=torch.cat([noise.factors, factor], 1),
    )


def _with_raised_floor(noise: Noise, varies: Tensor) -> Noise:
    """Constant entries get the effects' typical own variance, and the floor follows that.

    In a thresholded network their zeros drag the tail down, and a floor that is far below the other
    entries' variances makes the chains thirty times slower.
    """
    own = noise.own.clone()
    typical = own[1:, varies].median(1, keepdim=True).values
    own[1:] = own[1:].maximum(typical * torch.where(varies, _FLOOR, 1.0))
    return noise._replace(own=own)


def learn_noise(regression: Regression, residuals: Tensor, entries: Entries) -> Noise:
    rows, count = _HeldOut(regression, residuals, entries), freedom(regression)
    factors = coordinates = whole = torch.zeros(())
    for some, scores, values, spectrum in rows:
        factors = factors + rows.variances(some, scores)
        coordinates = coordinates + rows.variances(some, spectrum.project(values))
        whole = whole + rows.variances(some, values).sum(1)
    used, size = (rows.spectrum.weight > 0).float(), residuals.shape[1]
    tail = (whole - coordinates.sum(1)) / (size - used.sum())
    # Networks with no noise at all would otherwise be beyond float32.
    tail = tail.clamp(min=1e-3 * whole / size + 1e-6)
    band, level = _bands(coordinates[0], tail[0], rows.spectrum, count)
    sums = torch.zeros(len(coordinates), len(level)).index_add_(1, band, coordinates)
    bands = level * _relative(sums, tail / tail[0], rows.worth * band.bincount(used).float())
    usual = (factors.sum(1) + 1e-12) / (factors[0].sum() + 1e-12)
    factors = factors[0].clamp(min=tail[0]) * _relative(factors, usual, rows.worth)
    seen = torch.nn.functional.pad(regression.seen, (0, entries.regions), value=1.0)
    own = _own(rows, (1 - tail[0] / level).clamp(min=0)[band], tail, seen, count)
    shared = (bands - own.mean(1, keepdim=True)).clamp(min=0)
    noise = Noise(rows.spectrum.basis, band, rows.loadings, factors, bands, shared, own)
    mean = entries.padded(regression.unit / regression.unit.norm())
    noise = _with_mean_factor(noise, rows, residuals, mean)
    if 1 - regression.varies.float().mean() > _MANY_CONSTANT and regression.varies.any():
        return _with_raised_floor(noise, entries.padded(regression.varies.float()) > 0)
    return noise
