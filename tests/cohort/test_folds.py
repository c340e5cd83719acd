import numpy as np
import pytest
import torch

from nrr_torch.cohort.folds import assign_folds, split_into_folds
from nrr_torch.cohort.trait import Trait


def categorical(codes):
    levels = tuple(map(str, np.unique(codes)))
    return Trait("site", torch.tensor(codes, dtype=torch.float64), levels)


def table_of(folds, codes):
    """How many of each code are in each fold, [folds, codes]."""
    table = np.zeros((folds.max() + 1, codes.max() + 1), int)
    np.add.at(table, (folds, codes), 1)
    return table


@pytest.mark.parametrize("count", [2, 3, 10])
def test_strata_that_do_not_overlap_are_split_to_within_one(count):
    codes = np.repeat([0, 1, 2], [10, 23, 67])
    folds = assign_folds(np.eye(3)[codes], count, np.random.default_rng(0))
    table = table_of(folds, codes)
    assert len(table) == count and (np.ptp(table, axis=0) <= 1).all()


def test_as_many_folds_as_people_leave_out_one_each():
    folds = split_into_folds(np.arange(9), [], 9, np.random.default_rng(0))
    assert sorted(folds) == list(range(9))


@pytest.mark.parametrize("count", [2, 5])
def test_groups_stay_whole_and_a_rare_level_reaches_every_fold(count):
    rng = np.random.default_rng(0)
    units = rng.permutation(np.repeat(np.arange(60), rng.integers(1, 5, 60)))
    rare = categorical(units < 2 * count)
    folds = split_into_folds(units, [rare], count, rng, fewest_per_level=2)
    unit_in_fold = table_of(folds, units) > 0
    assert (unit_in_fold.sum(0) == 1).all()
    assert (unit_in_fold[:, : 2 * count].sum(1) == 2).all()
    assert np.ptp(unit_in_fold.sum(1)) <= 2


def test_each_fold_has_its_share_of_each_quarter_of_a_number():
    rng = np.random.default_rng(0)
    rank = rng.permutation(200)
    age = Trait("age", torch.tensor(np.exp(rank / 20)))
    folds = split_into_folds(np.arange(200), [age], 5, rng)
    # Folds drawn at random would stray from 10 with an sd of 2.5.
    assert (abs(table_of(folds, rank // 50) - 10) <= 1).all()


def test_the_seed_alone_decides_the_folds():
    first, again, other = (
        split_into_folds(np.arange(40), [], 4, np.random.default_rng(seed)) for seed in (0, 0, 1)
    )
    assert (first == again).all() and (first != other).any()


def test_a_level_too_rare_for_every_fold_gives_no_folds():
    rare = categorical(np.arange(30) < 2)
    rng = np.random.default_rng(0)
    assert split_into_folds(np.arange(30), [rare], 3, rng, fewest_per_level=1) is None


@pytest.mark.parametrize("seed", range(5))
def test_two_folds_are_the_two_arms_of_pocock_and_simon(seed):
    strata = (np.random.default_rng(seed).random((50, 6)) < 0.4).astype(float)
    rng = np.random.default_rng(seed)
    lead, second_arm = np.zeros(6), np.zeros(50, bool)
    for unit in rng.permutation(50):
        second_arm[unit] = strata[unit] / strata.sum(0) @ lead < rng.uniform(-1e-12, 1e-12)
        lead += strata[unit] if second_arm[unit] else -strata[unit]
    assert (assign_folds(strata, 2, np.random.default_rng(seed)) == second_arm).all()
