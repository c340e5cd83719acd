"""Permuting a trait among the subjects, while keeping what is not in question."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from torch import Tensor

# A trait is permuted among about so many subjects, or groups, whom the others predict alike.
_STRATUM = 8
# Its residuals need less likeness than the trait itself.
_BLOCK = 12


class Permuter:
    """Draws orders of the subjects, in which to read a trait's values.

    The trait keeps its relation to the `others` [functions, subjects]. A group takes the values of
    one other group: any, if each has one value, and otherwise one of its size, in a random order.
    """

    shifts_leverage = False

    def __init__(
        self, trait: Tensor, others: Tensor, group: Tensor | None, categorical: bool = False
    ) -> None:
        values, self.others = trait.numpy(), others.numpy()
        units = np.arange(len(values)) if group is None else group.numpy()
        _, self._first, self._unit, sizes = np.unique(units, True, True, True)
        self._whole = np.array_equal(values, values[self._first][self._unit])
        self._alone = group is None
        self._starts = sizes.cumsum() - sizes
        outcome = values[:, None] == np.unique(values) if categorical else values[:, None]
        stratum = _strata(np.bincount(self._unit, _predicted(outcome, self.others)) / sizes)
        kinds = stratum if self._whole else stratum * (sizes.max() + 1) + sizes
        self._blocks = kinds

    def orders(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """[count, subjects]"""
        permuted = permute_within(self._blocks, rng, count)
        if self._whole:
            return permuted if self._alone else self._first[permuted.take(self._unit, 1)]
        members = (self._unit + rng.random((count, len(self._unit)))).argsort(1)
        place = self._unit.argsort(kind="stable").argsort() - self._starts[self._unit]
        return np.take_along_axis(members, self._starts[permuted][:, self._unit] + place, 1)

    def scores(self, trait: Tensor) -> np.ndarray:
        """What a test correlates with the edges: centred ranks."""
        ranks = pd.Series(trait.numpy()).rank().to_numpy()
        return ranks - ranks.mean()

    def rearrange(self, scores: np.ndarray, rng: np.random.Generator, out: np.ndarray) -> None:
        """Fill each row of `out` [count, subjects] with a permutation."""
        scores.take(self.orders(rng, len(out)), out=out, mode="clip")


class Flipper:
    """For a function of the subjects that cannot be permuted: what the `others` leave of it changes
    sign, in whole groups. Its product with an edge is then that of Freedman and Lane's (1983)
    scheme, which flips the edge's residuals.
    """

    shifts_leverage = True  # see leverage.py

    def __init__(self, others: Tensor, group: Tensor | None) -> None:
        self.others = others.numpy()
        self._unit = np.arange(others.shape[1]) if group is None else group.numpy()

    def signs(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """[count, subjects]"""
        return rng.choice([-1.0, 1.0], (count, self._unit.max() + 1)).take(self._unit, 1)

    def scores(self, trait: Tensor) -> np.ndarray:
        """As large as ranks, by which a test judges what is only rounding."""
        design = np.vstack([np.ones(len(trait)), self.others]).T
        rest = trait.numpy() - design @ np.linalg.lstsq(design, trait.numpy(), rcond=1e-6)[0]
        return rest * (len(rest) / 12**0.5 / rest.std())

    def rearrange(self, scores: np.ndarray, rng: np.random.Generator, out: np.ndarray) -> None:
        np.multiply(scores, self.signs(rng, len(out)), out=out)


def _predicted(outcome: np.ndarray, others: np.ndarray) -> np.ndarray:
    """What the others predict of [subjects, columns], along its main direction, in its own sds."""
    centred, design = (x - x.mean(0) for x in (outcome.astype(float), others.T))
    if not design.size:
        return np.zeros(len(centred))
    fitted = design @ np.linalg.lstsq(design, centred / centred.std(), rcond=1e-6)[0]
    return fitted @ np.linalg.svd(fitted, full_matrices=False)[2][0]


def _strata(predicted: np.ndarray) -> np.ndarray:
    """Runs of about _STRATUM units. Equal predictions, as a two-level confound gives, are one."""
    predicted = predicted.round(6)
    if len(distinct := np.unique(predicted)) <= max(2, len(predicted) // 4):
        return distinct.searchsorted(predicted)
    count = max(1, len(predicted) // _STRATUM)
    return np.quantile(predicted, np.arange(1, count) / count).searchsorted(predicted)


def exchangeability_blocks(categories: Sequence[np.ndarray], predicted: np.ndarray) -> np.ndarray:
    """Each subject's block, within which a trait's residuals are taken to be exchangeable.

    The categories are crossed, those with most levels first, while cells keep 4 subjects on
    average. A cell is then cut into runs that are alike in what the other terms predict of the
    trait, [functions, subjects].
    """
    subjects = predicted.shape[1]
    cells = np.zeros(subjects, np.int64)
    for codes in sorted(categories, key=lambda codes: -len(np.unique(codes))):
        crossed = np.unique(np.c_[cells, codes], axis=0, return_inverse=True)[1].ravel()
        if not cells.any() or crossed.max() < subjects // 4:
            cells = crossed
    sizes = np.bincount(cells)[cells]
    inside = predicted - np.array([np.bincount(cells, row)[cells] for row in predicted]) / sizes
    main = np.linalg.svd(inside, full_matrices=False)[0][:, 0] @ inside
    below = pd.Series(main.round(9)).groupby(cells).rank(method="min").to_numpy(np.int64) - 1
    return cells * subjects + below * (sizes // _BLOCK) // sizes


def permute_within(blocks: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Orders [count, subjects] that keep each subject within its block."""
    members = blocks.argsort(kind="stable")
    orders = np.tile(members, (count, 1))
    for block in np.split(orders, np.flatnonzero(np.diff(blocks[members])) + 1, axis=1):
        rng.permuted(block, axis=1, out=block)
    return orders.take(members.argsort(), 1)
