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
        values = trait.numpy()
        self.others = others.numpy()
        self._grouped = group is not None
        # A unit is a group, or a subject if there are none.
        codes = np.arange(len(values)) if group is None else group.numpy()
        _, self._first_member, self._unit, sizes = np.unique(
            codes, return_index=True, return_inverse=True, return_counts=True
        )
        self._constant_in_units = np.array_equal(values, values[self._first_member][self._unit])

        outcome = values[:, None] == np.unique(values) if categorical else values[:, None]
        predicted = np.bincount(self._unit, _predicted(outcome, self.others)) / sizes
        self._blocks = _strata(predicted)
        if not self._constant_in_units:
            self._blocks = self._blocks * (sizes.max() + 1) + sizes

    def orders(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Random orders of the subjects, [count, subjects]."""
        unit_orders = permute_within(self._blocks, rng, count)
        if not self._grouped:
            return unit_orders
        if self._constant_in_units:
            return self._first_member[unit_orders.take(self._unit, 1)]
        return _members_of_partners(self._unit, unit_orders, rng)

    def scores(self, trait: Tensor) -> np.ndarray:
        """What a test correlates with the edges: centred ranks."""
        ranks = pd.Series(trait.numpy()).rank().to_numpy()
        return ranks - ranks.mean()

    def rearrange(self, scores: np.ndarray, rng: np.random.Generator, out: np.ndarray) -> None:
        """Fill each row of `out` [count, subjects] with a permutation."""
        scores.take(self.orders(rng, len(out)), out=out, mode="clip")


class Flipper:
    """Changes the signs of what the `others` leave of a function of the subjects, in whole groups.

    Its product with an edge is then that of Freedman and Lane's (1983) scheme, which flips the
    edge's residuals. The methods are those of `Permuter`.
    """

    shifts_leverage = True  # see leverage.py

    def __init__(self, others: Tensor, group: Tensor | None) -> None:
        self.others = others.numpy()
        self._unit = np.arange(others.shape[1]) if group is None else group.numpy()

    def signs(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Random signs, [count, subjects]."""
        return rng.choice([-1.0, 1.0], (count, self._unit.max() + 1)).take(self._unit, 1)

    def scores(self, trait: Tensor) -> np.ndarray:
        """The trait's residuals, scaled to the sd of ranks, by which a test judges rounding."""
        design = np.vstack([np.ones(len(trait)), self.others]).T
        slopes = np.linalg.lstsq(design, trait.numpy(), rcond=1e-6)[0]
        residuals = trait.numpy() - design @ slopes
        return residuals * (len(residuals) / 12**0.5 / residuals.std())

    def rearrange(self, scores: np.ndarray, rng: np.random.Generator, out: np.ndarray) -> None:
        np.multiply(scores, self.signs(rng, len(out)), out=out)


def _predicted(outcome: np.ndarray, others: np.ndarray) -> np.ndarray:
    """What the others predict of [subjects, columns], along its main direction, in its own sds."""
    outcome = outcome.astype(float)
    centred = outcome - outcome.mean(0)
    design = others.T - others.T.mean(0)
    if not design.size:
        return np.zeros(len(centred))
    fitted = design @ np.linalg.lstsq(design, centred / centred.std(), rcond=1e-6)[0]
    main_direction = np.linalg.svd(fitted, full_matrices=False).Vh[0]
    return fitted @ main_direction


def _strata(predicted: np.ndarray) -> np.ndarray:
    """Each unit's stratum, of about `_STRATUM` units with like predictions.

    Equal predictions, as a two-level confound gives, are one stratum.
    """
    predicted = predicted.round(6)
    distinct = np.unique(predicted)
    if len(distinct) <= max(2, len(predicted) // 4):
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
    cell_means = np.array([np.bincount(cells, row)[cells] for row in predicted]) / sizes
    within_cells = predicted - cell_means
    main_component = np.linalg.svd(within_cells, full_matrices=False).U[:, 0] @ within_cells
    ranks = pd.Series(main_component.round(9)).groupby(cells).rank(method="min")
    runs_in_cell = sizes // _BLOCK
    return cells * subjects + (ranks.to_numpy(np.int64) - 1) * runs_in_cell // sizes


def permute_within(blocks: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Orders [count, subjects] that keep each subject within its block."""
    members = blocks.argsort(kind="stable")
    orders = np.tile(members, (count, 1))
    block_starts = np.flatnonzero(np.diff(blocks[members])) + 1
    for block in np.split(orders, block_starts, axis=1):
        rng.permuted(block, axis=1, out=block)
    return orders.take(members.argsort(), 1)


def permute_groups(
    group: np.ndarray, blocks: np.ndarray, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Orders [count, subjects] in which each group takes the place of one of its size and block.

    Groups are numbered from 0, and a group's block is its first member's. Members are shuffled.
    """
    _, first_member, sizes = np.unique(group, return_index=True, return_counts=True)
    group_orders = permute_within(blocks[first_member] * (sizes.max() + 1) + sizes, rng, count)
    return _members_of_partners(group, group_orders, rng)


def _members_of_partners(
    group: np.ndarray, group_orders: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Orders [count, subjects] that give each group its partner's members, in a random order."""
    sizes = np.bincount(group)
    starts = sizes.cumsum() - sizes
    # The subjects sorted by group, and shuffled within each.
    members = (group + rng.random((len(group_orders), len(group)))).argsort(1)
    place_in_group = group.argsort(kind="stable").argsort() - starts[group]
    partner_starts = starts[group_orders][:, group]
    return np.take_along_axis(members, partner_starts + place_in_group, 1)
