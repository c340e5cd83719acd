"""What researchers use today, given the same confounds as the fit.

Each gives a `Claims`: every row's sign, which is 0 for no finding, and how surely.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

RATE = 0.05
PERMUTATIONS = 199
# The thresholds on t that are usual for NBS.
THRESHOLDS = (2.5, 3.1)
# TFNBS's powers of a component's extent and height (Baggio et al. 2018), and its thresholds.
_EXTENT = 0.4
_HEIGHT = 3.0
_STEPS = 20
# ash's prior variances of z, and its prior count for the null one (Stephens 2017).
_VARIANCES = np.r_[0, 2.0 ** np.arange(-5, 9)]
_NULL_COUNT = 10


class Claims(NamedTuple):
    signs: np.ndarray
    # The lowest rate at which each row is found, and its sign, so that a list can be cut anywhere.
    ranking: tuple[np.ndarray, np.ndarray] | None = None


class Regression(NamedTuple):
    """Rows of independent people, freed of the confounds."""

    values: np.ndarray  # [people, rows]
    x: np.ndarray  # [people]
    freedom: int

    def t(self, traits: np.ndarray | None = None) -> np.ndarray:
        """Each row's t statistic: of x, or of other `traits` [..., people]."""
        traits = self.x if traits is None else traits
        lengths = np.maximum(np.linalg.norm(self.values, axis=0), 1e-9)
        r = traits @ self.values / np.linalg.norm(self.x) / lengths
        return r * np.sqrt(self.freedom / np.maximum(1 - r**2, 1e-12))

    def permuted_t(self, rng: np.random.Generator) -> np.ndarray:
        """[1 + permutations, rows], with the real trait first."""
        return self.t(np.vstack([self.x, rng.permuted(np.tile(self.x, (PERMUTATIONS, 1)), axis=1)]))


def benjamini_hochberg(regression: Regression) -> Claims:
    """Rows that never vary are not tested, and so do not count against the rest."""
    t = regression.t()
    tested = t != 0
    q = np.ones(len(t))
    p = 2 * stats.t.sf(abs(t[tested]), regression.freedom)
    q[tested] = stats.false_discovery_control(p)
    return Claims(np.sign(t) * (q <= RATE), (q, np.sign(t)))


def ash(regression: Regression) -> Claims:
    """Adaptive shrinkage: the longest list whose mean local false sign rate is within the rate."""
    t = regression.t()
    z = stats.norm.isf(np.maximum(stats.t.sf(abs(t), regression.freedom), 1e-300))
    likelihood = special.softmax(stats.norm.logpdf(z[:, None], 0, np.sqrt(1 + _VARIANCES)), 1)
    tested = likelihood[t != 0]
    weights = np.full(len(_VARIANCES), 1 / len(_VARIANCES))
    for _ in range(500):
        counts = weights * (1 / (tested @ weights) @ tested)
        counts[0] += _NULL_COUNT - 1
        weights = counts / counts.sum()
    posterior = likelihood * weights / (likelihood @ weights)[:, None]
    right = stats.norm.cdf(z[:, None] * np.sqrt(_VARIANCES / (1 + _VARIANCES)))
    false_sign = 1 - (posterior * right)[:, 1:].sum(1)
    order = np.argsort(false_sign)
    q = np.empty(len(t))
    q[order] = false_sign[order].cumsum() / np.arange(1, len(t) + 1)
    return Claims(np.sign(t) * (q <= RATE), (q, np.sign(t)))


def _extents(t: np.ndarray, bar: float, ends: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """For each edge of [draws, pairs], the size of its component among those of its sign."""
    regions = max(end.max() for end in ends) + 1
    draw, pair = np.nonzero(abs(t) > bar)
    graph = 2 * draw + (t[draw, pair] < 0)
    source, target = (graph * regions + end[pair] for end in ends)
    size = 2 * len(t) * regions
    joined = coo_array((np.ones(len(pair), bool), (source, target)), (size, size))
    component = connected_components(joined, directed=False)[1][source]
    extents = np.zeros(t.shape)
    extents[draw, pair] = np.bincount(component, minlength=1)[component]
    return extents


def _familywise(t: np.ndarray, scores: np.ndarray) -> Claims:
    reached = (scores.max(1)[:, None] >= scores[0]).mean(0)
    return Claims(np.sign(t[0]) * (reached <= RATE))


def nbs(t: np.ndarray, threshold: float, ends: tuple[np.ndarray, np.ndarray]) -> Claims:
    """The edges of the components whose extent passes, from `Regression.permuted_t`."""
    return _familywise(t, _extents(t, threshold, ends))


def tfnbs(t: np.ndarray, ends: tuple[np.ndarray, np.ndarray]) -> Claims:
    """The threshold-free form, summed over thresholds from 1 up."""
    bars = np.linspace(1, abs(t).max(), _STEPS, endpoint=False)
    return _familywise(t, sum(_extents(t, bar, ends) ** _EXTENT * bar**_HEIGHT for bar in bars))
