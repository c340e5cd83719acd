"""Splitting people into folds that keep groups whole, and are alike in their traits.

A unit is what stays whole: a group, such as a person's scans or a family, or else one subject. A
stratum is a set of units to be spread evenly, such as those who have one level of a trait.
"""

from collections.abc import Sequence

import numpy as np

from nrr_torch.cohort.trait import Trait

_ATTEMPTS = 50
# A smaller difference between two folds is rounding, and chance decides between them.
_TIE = 1e-12


def split_into_folds(
    units: np.ndarray,
    traits: Sequence[Trait],
    count: int,
    rng: np.random.Generator,
    *,
    fewest_per_level: int = 0,
) -> np.ndarray | None:
    """Each subject's fold, from 0 to `count` - 1, int64 [subjects].

    The folds are balanced in their number of units, in each level of a categorical trait, and in
    each quarter of a numeric trait and of the units' sizes.

    Args:
        units: each subject's unit, numbered from 0 with no gaps, int [subjects].
        traits: those to balance.
        count: the number of folds. With fewer units than this, some are empty.
        rng: the source of the order in which units are placed.
        fewest_per_level: the units of every level that each fold must have. If no such split is
            found, the result is None.
    """
    unit_sizes = np.bincount(units)
    no_strata = np.zeros((0, len(unit_sizes)), bool)
    by_trait = [units_by_level(units, trait.values.numpy()) for trait in traits if trait.levels]
    levels = np.vstack([no_strata, *by_trait])  # [levels, units]

    numeric = [unit_sizes[units], *(trait.values.numpy() for trait in traits if not trait.levels)]
    quarters = [units_by_level(units, _quarter(values)) for values in numeric]
    everyone = np.ones(len(unit_sizes))
    strata = np.vstack([levels, *quarters, everyone]).T

    for _ in range(_ATTEMPTS):
        fold_of_unit = assign_folds(strata, count, rng)
        units_per_level = np.array([levels[:, fold_of_unit == f].sum(1) for f in range(count)])
        if (units_per_level >= fewest_per_level).all():
            return fold_of_unit[units]
    return None


def units_by_level(units: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Whether each unit has a subject with each code that occurs, bool [codes, units]."""
    return np.array([np.bincount(units, codes == code) > 0 for code in np.unique(codes)])


def _quarter(values: np.ndarray) -> np.ndarray:
    """The quarter of the sample that each value is in, 0 to 3. Equal values share one."""
    smaller_values = np.sort(values).searchsorted(values)
    return 4 * smaller_values // len(values)


def assign_folds(strata: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each unit's fold, by Pocock and Simon's minimisation, int64 [units].

    `strata` [units, strata] is 1 where a unit is in a stratum, and no stratum is empty. In a
    random order, each unit joins the fold that has the least share of its strata so far. As these
    are shares, a rare stratum counts for most.
    """
    shares = strata / strata.sum(0)
    members = np.zeros((count, strata.shape[1]))  # of each stratum in each fold, so far
    fold_of_unit = np.zeros(len(strata), np.int64)
    for unit in rng.permutation(len(strata)):
        best = 0
        for rival in range(1, count):
            excess = shares[unit] @ (members[rival] - members[best])
            if excess < rng.uniform(-_TIE, _TIE):
                best = rival
        fold_of_unit[unit] = best
        members[best] += strata[unit]
    return fold_of_unit
