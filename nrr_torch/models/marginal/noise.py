"""Learning the covariance of the estimates over the edges, from the regression's residuals.

Every variance is cross-validated. Each effect gets its own by the sandwich rule: from one sum of
residuals for each cluster, weighted as the estimate weights them. That holds whatever the
correlation within a cluster, and however sites or levels differ in their noise.

Here a variance has a first axis [1 + effects]: one subject's, and then each effect's.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.estimates.estimates import Estimates
from nrr_torch.estimates.generalised import Regression
from nrr_torch.models.marginal.covariance import Directions, Smooth, Variances
from nrr_torch.models.marginal.cross_validation import MOST_FACTORS, CrossValidation
from nrr_torch.models.marginal.spectrum import Entries, Spectrum

# The variances within a band differ by at most this factor.
_BAND = math.sqrt(2)
# No entry's own variance is less than this share of the tail's. A lower floor slows the chains.
_FLOOR = 0.4
# With more of the pairs constant than this, the tail is too low to set that floor.
_MANY_CONSTANT = 0.25
# An effect's variance in some directions is drawn towards its usual one with so many rows' weight.
_PRIOR_ROWS = 10
# So many of the residuals that an edge lacks are taken to be as large as other edges' are.
_BORROWED = 4


class Noise(NamedTuple):
    """The covariance of a network's entries: factors + bands of the spectrum + own variances."""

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

    def of_subject(self) -> Variances:
        """The variances of one subject's residual network."""
        return self.variances(0)

    def of_effect(self, effect: int) -> Variances:
        """The variances of one effect's estimate."""
        return self.variances(1 + effect)


def learn_noise(
    regression: Regression, estimates: Estimates, entries: Entries, most_factors: int = MOST_FACTORS
) -> Noise:
    """The noise of the regression's `estimates`, which are padded to all the entries.

    It is learned on the entries' device, and left there.
    """
    held_out = CrossValidation(regression, estimates, entries, most_factors)
    loadings, spectrum = held_out.axes
    raw = _raw_variances(held_out, entries=estimates.residuals.shape[1])
    tail = raw.tail

    band, band_variance = _find_bands(raw.coordinates[0], tail[0], spectrum, regression.freedom)
    band_sums = tail.new_zeros(len(tail), len(band_variance)).index_add_(1, band, raw.coordinates)
    band_sizes = band.bincount((spectrum.weight > 0).float()).float()
    band_rows = held_out.effective_clusters * band_sizes
    bands = band_variance * _ratios_to_subject(band_sums, tail / tail[0], band_rows)

    usual_ratio = (raw.factors.sum(1) + 1e-12) / (raw.factors[0].sum() + 1e-12)
    factor_ratios = _ratios_to_subject(raw.factors, usual_ratio, held_out.effective_clusters)
    factors = raw.factors[0].clamp(min=tail[0]) * factor_ratios

    smooth_share = (1 - tail[0] / band_variance).clamp(min=0)[band]
    own = _own_variances(regression, held_out, smooth_share, tail)
    noise = Noise(
        basis=spectrum.basis,
        band=band,
        loadings=loadings,
        factors=factors,
        bands=bands,
        shared=(bands - own.mean(1, keepdim=True)).clamp(min=0),
        own=own,
    )
    mean_edge = entries.padded(estimates.unit / estimates.unit.norm()).to(entries.device)
    noise = _with_mean_factor(noise, held_out, estimates.residuals, mean_edge)
    constant_share = 1 - regression.varies.float().mean()
    if constant_share > _MANY_CONSTANT and regression.varies.any():
        return _with_raised_floor(noise, entries.padded(regression.varies).to(entries.device))
    return noise


def drawn_towards(estimates: Tensor, usual: Tensor, rows: Tensor) -> Tensor:
    """Estimates that rest on so many `rows`, shrunk towards their `usual` values."""
    return (rows * estimates + _PRIOR_ROWS * usual) / (rows + _PRIOR_ROWS)


class _RawVariances(NamedTuple):
    """Cross-validated variances, before any smoothing."""

    factors: Tensor  # [1 + effects, factors]
    coordinates: Tensor  # [1 + effects, coordinates]
    tail: Tensor  # the mean variance in all the other directions  [1 + effects]


def _raw_variances(held_out: CrossValidation, entries: int) -> _RawVariances:
    factors = torch.zeros(())
    coordinates = torch.zeros(())
    total = torch.zeros(())  # of all that the factors leave
    for rows in held_out:
        projected = rows.spectrum.project(rows.rest)
        factors = factors + held_out.variances(rows.subjects, rows.scores)
        coordinates = coordinates + held_out.variances(rows.subjects, projected)
        total = total + held_out.variances(rows.subjects, rows.rest).sum(1)
    used_coordinates = (held_out.axes.spectrum.weight > 0).float().sum()
    tail = (total - coordinates.sum(1)) / (entries - used_coordinates)
    # Networks with no noise at all would otherwise be beyond float32.
    tail = tail.clamp(min=1e-3 * total / entries + 1e-6)
    return _RawVariances(factors, coordinates, tail)


def _moderated(variances: Tensor, trend: Tensor, freedom: int) -> Tensor:
    """Variances shrunk towards a trend: the aim of limma (Smyth 2004), but not its formula.

    Their logs are shrunk by the share of their spread about the trend that sampling explains. Their
    mean ratio to the trend is kept.
    """
    ratios = variances / trend
    logs = (ratios / ratios.mean()).clamp(min=1e-3).log()
    sampling_variance = float(torch.special.polygamma(1, torch.tensor(freedom / 2)))
    real_share = (1 - sampling_variance / logs.var(correction=0)).clamp(min=0)
    shrunk = (logs * real_share).exp()
    return trend * shrunk * (ratios.mean() / shrunk.mean())


def _find_bands(
    variances: Tensor, tail: Tensor, spectrum: Spectrum, freedom: int
) -> tuple[Tensor, Tensor]:
    """Each coordinate's band, and each band's variance. Unused coordinates join the first band."""
    used = spectrum.weight > 0
    variances = variances.clamp(min=tail / 10)
    logs = variances.log().where(used, torch.nan)
    logs = logs.view(spectrum.entries.sides, -1, spectrum.entries.regions)
    # The trend is a product of one factor for each of a coordinate's two columns of U.
    of_second = torch.zeros(())
    for _ in range(10):
        of_first = (logs - of_second).nanmean(2, keepdim=True)
        of_second = (logs - of_first).nanmean(1, keepdim=True)
    trend = (of_first + of_second).exp().flatten()

    moderated = _moderated(variances[used], trend[used], freedom)
    steps_above_tail = ((moderated / tail).log() / math.log(_BAND)).floor().clamp(min=0)
    _, band_of_used, sizes = steps_above_tail.unique(return_inverse=True, return_counts=True)
    band = torch.zeros_like(used, dtype=torch.long).masked_scatter_(used, band_of_used)
    return band, band_of_used.bincount(moderated).float() / sizes


def _ratios_to_subject(variances: Tensor, usual: Tensor, rows: Tensor) -> Tensor:
    """Each variance over one subject's, drawn towards its `usual` ratio if it rests on few rows."""
    ratios = (variances + 1e-12) / (variances[0] + 1e-12)
    ratios[1:] = drawn_towards(ratios[1:], usual[1:, None], rows)
    return ratios


def _own_variances(
    regression: Regression, held_out: CrossValidation, smooth_share: Tensor, tail: Tensor
) -> Tensor:
    """The variance that each entry shares with no other, [1 + effects, entries].

    The smoother S keeps `smooth_share` of each coordinate. The error in predicting an entry from
    all the others is then (x - S x) / (1 - S_ii), as in leave-one-out cross-validation. Its
    variance is the entry's own, plus tail * (1 / (1 - S_ii) - 1) from the others' noise.
    """
    unexplained = (1 - held_out.axes.spectrum.diagonal(smooth_share)).clamp(min=0.01)  # 1 - S_ii
    error_variance = torch.zeros(())
    for subjects, _, values, spectrum in held_out:
        values -= spectrum.expand(spectrum.project(values) * smooth_share)
        error_variance = error_variance + held_out.variances(subjects, values.div_(unexplained))
    error_variance = _as_if_all_seen(error_variance, 1 / unexplained, regression)
    error_variance = error_variance + 1e-3 * tail[:, None]

    moderated = _robust_or_moderated(error_variance, unexplained, regression.freedom)
    from_others = tail[:, None] * (1 / unexplained - 1)
    return (moderated - from_others).clamp(min=_FLOOR * tail[:, None])


def _robust_or_moderated(variances: Tensor, unexplained: Tensor, freedom: int) -> Tensor:
    """For each effect and entry, the larger of the robust and the model-based variance.

    An underestimate would cause a false finding. The model-based variance is one subject's,
    moderated, and scaled to the effect. Each row keeps its total, weighted by `unexplained`.
    """
    totals = variances @ unexplained
    of_subject = _moderated(variances[0], 1 / unexplained, freedom)
    model_based = of_subject * (totals / totals[0])[:, None]
    # Where moderation lowered the subject's variance, the sandwich is lowered half as far.
    robust = variances * (of_subject / variances[0]).clamp(max=1).sqrt()
    larger = torch.maximum(model_based, robust)
    larger[0] = of_subject
    return larger * (totals / (larger @ unexplained))[:, None]


def _as_if_all_seen(variances: Tensor, trend: Tensor, regression: Regression) -> Tensor:
    """Variances [..., entries] that took an unseen residual for 0, corrected for that.

    A regression uses up its rank of residuals however few subjects have the edge.
    """
    subjects, rank = regression.design.shape
    diagonal = variances.shape[-1] - len(regression.seen)
    seen = torch.nn.functional.pad(regression.seen, (0, diagonal), value=1.0).to(variances)
    freedom_share = ((seen * subjects - rank) / (subjects - rank)).clamp(min=0)
    borrowed = (1 - freedom_share).clamp(max=_BORROWED / (subjects - rank))
    usual = (variances / trend).sum(-1, keepdim=True) / freedom_share.sum() * trend
    return (variances + borrowed * usual) / (freedom_share + borrowed)


def _with_mean_factor(
    noise: Noise, held_out: CrossValidation, residuals: Tensor, mean_edge: Tensor
) -> Noise:
    """The noise with one more factor, for the variance that the networks' mean edge still lacks.

    Cross-validation spreads the variance of a true factor over the directions around it. The mean
    edge, whose weights are `mean_edge` [entries], is usually close to one, and every block and
    region shares its error.
    """
    directions = noise.directions()
    variances = noise.variances(slice(None))
    scores = (noise.loadings @ mean_edge) * variances.factors
    coordinates = directions.spectrum.project(mean_edge) * (variances.bands @ directions.members)
    covariances = directions.expand(Smooth(scores, coordinates)) + variances.own * mean_edge
    modelled = (covariances @ mean_edge)[:, None]

    of_subjects = (residuals @ mean_edge.cpu()[:, None]).to(mean_edge)
    observed = held_out.variances(torch.arange(len(residuals)), of_subjects)
    ratios = observed / modelled
    ratios[1:] = drawn_towards(ratios[1:], ratios[0], held_out.effective_clusters)
    lacking = (ratios - 1).clamp(min=0.01) * modelled

    loading = covariances[0] / covariances[0].norm()
    return noise._replace(
        loadings=torch.cat([noise.loadings, loading[None]]),
        factors=torch.cat([noise.factors, lacking / (loading @ mean_edge).square()], 1),
    )


def _with_raised_floor(noise: Noise, varies: Tensor) -> Noise:
    """The noise with the effects' typical own variance for constant entries, and a floor to match.

    In a thresholded network their zeros drag the tail down, and a floor that is far below the other
    entries' variances makes the chains thirty times slower.
    """
    own = noise.own.clone()
    typical = own[1:, varies].median(1, keepdim=True).values
    own[1:] = own[1:].maximum(typical * torch.where(varies, _FLOOR, 1.0))
    return noise._replace(own=own)
