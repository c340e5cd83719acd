"""R-hat and effective sample size (Vehtari et al. 2021), for thousands of quantities at once.

ArviZ takes one quantity at a time, which would cost a fit more than its other tables together.
The tests hold these figures to ArviZ's own.
"""

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from nrr_torch.kernels.threads import in_threads

FEWEST_DRAWS = 8


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Rank-normalise each row of [quantities, chains, draws], with tied values sharing a rank."""
    flat = values.reshape(len(values), -1)
    count = flat.shape[1]
    order = flat.argsort(1)
    ordered = np.take_along_axis(flat, order, 1)
    position = np.arange(count)
    rises = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.pad(rises, ((0, 0), (1, 0))) * position, 1)
    ends = np.pad(rises, ((0, 0), (0, 1)))[:, ::-1]
    last = count - 1 - np.maximum.accumulate(ends * position, 1)[:, ::-1]
    ranks = torch.arange(2 * count - 1, dtype=torch.float64) / 2 + 1
    table = torch.special.ndtri((ranks - 3 / 8) / (count + 1 / 4)).numpy()
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, table[first + last], 1)
    return scores.reshape(values.shape)


def _variances(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within the chains of [quantities, chains, draws], and that of the posterior."""
    length, within = values.shape[2], values.var(2, ddof=1).mean(1)
    return within, within * (length - 1) / length + values.mean(2).var(1, ddof=1)


def _rhat(values: np.ndarray) -> np.ndarray:
    within, whole = _variances(values)
    return np.sqrt(whole / within)


def _ess(values: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence of the sums of two autocorrelations."""
    count, chains, length = values.shape
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(values - values.mean(2, keepdims=True), size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1)
    within, whole = (part[:, None] for part in _variances(values))
    correlations = 1 - (within - fft.irfft(power, size)[:, :length] / length) / whole
    correlations[:, 0] = 1
    most = max(0, (length - 3) // 2)
    even = correlations[:, 0 : 2 * most + 1 : 2]
    sums = even + correlations[:, 1 : 2 * most + 2 : 2]
    initial = np.logical_and.accumulate(sums[:, :most] > 0, 1)
    end = (np.arange(count), initial.sum(1))
    time = 2 * (np.minimum.accumulate(sums[:, :most], 1) * initial).sum(1) - 1
    time += np.where((even[end] > 0) | (sums[end] >= 0), even[end], 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def rhat_and_ess(draws: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and bulk ESS, for [chains, draws, quantities].

    Both are NaN, for "not available", where the draws are too few or never vary.
    """
    _, length, count = draws.shape
    rhat, ess = np.full(count, np.nan), np.full(count, np.nan)
    if length < FEWEST_DRAWS:
        return rhat, ess
    varying = (draws.amax((0, 1)) > draws.amin((0, 1))).nonzero()[:, 0]
    if not len(varying):
        return rhat, ess
    half = length // 2

    def judge(some: Tensor) -> None:
        ends = torch.cat([draws[:, :half, some], draws[:, -half:, some]], 1)
        values = ends.permute(2, 0, 1).double().contiguous().numpy().reshape(len(some), -1, half)
        bulk = _normal_scores(values)
        tails = _normal_scores(np.abs(values - np.median(values, (1, 2), keepdims=True)))
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat[some.numpy()] = np.fmax(_rhat(bulk), _rhat(tails))
            ess[some.numpy()] = _ess(bulk)

    for _ in in_threads(judge, varying.split(64)):
        pass
    return rhat, ess
