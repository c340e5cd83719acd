"""R-hat and effective sample size (Vehtari et al. 2021), for thousands of quantities at once.

ArviZ takes one quantity at a time, which would cost a fit more than its other tables together.
The tests hold these figures to ArviZ's own.
"""

from functools import partial

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from nrr_torch.kernels.threads import in_threads

FEWEST_DRAWS = 8
_QUANTITIES_AT_ONCE = 64


def rhat_and_ess(draws: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and bulk ESS, for [chains, draws, quantities].

    Both are NaN, for "not available", where the draws are too few or never vary.
    """
    _, length, quantities = draws.shape
    rhat = np.full(quantities, np.nan)
    ess = np.full(quantities, np.nan)
    if length < FEWEST_DRAWS:
        return rhat, ess
    varying = (draws.amax((0, 1)) > draws.amin((0, 1))).nonzero()[:, 0]
    if not len(varying):
        return rhat, ess

    batches = varying.split(_QUANTITIES_AT_ONCE)
    figures = list(in_threads(partial(_figures_of, draws), batches))
    rhat[varying.numpy()], ess[varying.numpy()] = np.concatenate(figures, 1)
    return rhat, ess


def _figures_of(draws: Tensor, quantities: Tensor) -> np.ndarray:
    """The R-hat and the ESS of some of the quantities, [2, quantities]."""
    # Each half of a chain counts as a chain, so that a drift shows as disagreement.
    half = draws.shape[1] // 2
    halves = torch.cat([draws[:, :half, quantities], draws[:, -half:, quantities]], 1)
    values = halves.permute(2, 0, 1).double().contiguous().numpy()
    values = values.reshape(len(quantities), -1, half)  # [quantities, 2 * chains, half]

    bulk = _normal_scores(values)
    # Folding about the median shows chains that differ in their spread.
    tails = _normal_scores(np.abs(values - np.median(values, (1, 2), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.stack([np.fmax(_rhat(bulk), _rhat(tails)), _ess(bulk)])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Rank-normalise each quantity of [quantities, chains, draws], over all its chains.

    A value of rank r among n becomes the normal quantile of (r - 3/8) / (n + 1/4). Tied values
    share their mean rank.
    """
    pooled = values.reshape(len(values), -1)
    count = pooled.shape[1]
    order = pooled.argsort(1)
    ordered = np.take_along_axis(pooled, order, 1)

    # For each sorted value, the first and the last position of those that equal it.
    position = np.arange(count)
    differs_from_next = ordered[:, 1:] != ordered[:, :-1]
    starts_tie = np.pad(differs_from_next, ((0, 0), (1, 0)))
    ends_tie = np.pad(differs_from_next, ((0, 0), (0, 1)))
    first = np.maximum.accumulate(starts_tie * position, 1)
    last = count - 1 - np.maximum.accumulate(ends_tie[:, ::-1] * position, 1)[:, ::-1]

    # A mean rank is (first + last) / 2 + 1, so one table of quantiles serves every quantity.
    ranks = torch.arange(2 * count - 1, dtype=torch.float64) / 2 + 1
    quantiles = torch.special.ndtri((ranks - 3 / 8) / (count + 1 / 4)).numpy()
    scores = np.empty(pooled.shape)
    np.put_along_axis(scores, order, quantiles[first + last], 1)
    return scores.reshape(values.shape)


def _variances(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within the chains of [quantities, chains, draws], and that of the posterior."""
    length = values.shape[2]
    within = values.var(2, ddof=1).mean(1)
    between = values.mean(2).var(1, ddof=1)
    return within, within * (length - 1) / length + between


def _rhat(values: np.ndarray) -> np.ndarray:
    within, total = _variances(values)
    return np.sqrt(total / within)


def _autocorrelations(values: np.ndarray) -> np.ndarray:
    """Each quantity's autocorrelation at each lag, over all its chains, [quantities, lags]."""
    length = values.shape[2]
    padded_length = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(values - values.mean(2, keepdims=True), padded_length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1)
    autocovariances = fft.irfft(power, padded_length)[:, :length] / length
    within, total = _variances(values)
    correlations = 1 - (within[:, None] - autocovariances) / total[:, None]
    correlations[:, 0] = 1
    return correlations


def _ess(values: np.ndarray) -> np.ndarray:
    """The effective sample size of [quantities, chains, draws], by Geyer's initial sequence.

    The autocorrelations are summed two lags at a time. Those sums are kept for as long as they are
    positive, and are made to decrease.
    """
    quantities, chains, length = values.shape
    correlations = _autocorrelations(values)
    most_sums = max(0, (length - 3) // 2)
    even = correlations[:, 0 : 2 * most_sums + 1 : 2]
    odd = correlations[:, 1 : 2 * most_sums + 2 : 2]
    sums = even + odd
    kept = np.logical_and.accumulate(sums[:, :most_sums] > 0, 1)
    decreasing = np.minimum.accumulate(sums[:, :most_sums], 1)
    autocorrelation_time = 2 * (decreasing * kept).sum(1) - 1

    # As in ArviZ, the even lag of the first sum that is left out may still count.
    first_left_out = (np.arange(quantities), kept.sum(1))
    still_counts = (even[first_left_out] > 0) | (sums[first_left_out] >= 0)
    autocorrelation_time += np.where(still_counts, even[first_left_out], 0)

    draws = chains * length
    return draws / np.maximum(autocorrelation_time, 1 / np.log10(draws))
