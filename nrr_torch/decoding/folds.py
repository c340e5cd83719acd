"""The folds that are predicted, and those within a training set that calibrate its decoder."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.folds import split_into_folds
from nrr_torch.cohort.trait import check_columns, read_trait
from nrr_torch.decoding.task import Task
from nrr_torch.design.groups import varying_groups
from nrr_torch.errors import NrrError, check_whole, counted, listing

_INNER_FOLDS = 5
# A probability grows surer with the training set. So where each person counts, the inner decoders
# of levels must be nearly as good as the last, or it would be calibrated too timidly.
_INNER_FOLDS_OF_FEW = 10
# Inner folds are left out in turn until so many groups have been.
_ENOUGH_TO_CALIBRATE = 300
_FEWEST_SCANS = 12
# Of a training set, in all and in each level. An inner fold takes one, and an effect needs two.
_FEWEST_GROUPS = 3


class Folds(NamedTuple):
    """Which scans are left out together."""

    of_scan: Tensor  # from 0  [scans]
    names: list[Any]  # each fold's number from 1, or its level of the column
    column: str | None = None  # whose levels they are


def choose_folds(task: Task, cohort: Cohort, folds: Any, seed: int) -> Folds:
    """So many stratified folds, or one for each level of a column. All keep groups whole."""
    chosen = (
        _by_column(task, cohort, folds) if isinstance(folds, str) else _at_random(task, folds, seed)
    )
    for number, name in enumerate(chosen.names):
        where = f"Without {chosen.column or 'fold'} {name}"
        training = chosen.of_scan != number
        _check_enough(task.trait.values[training], task.group[training], task, where)
    return chosen


def _at_random(task: Task, count: Any, seed: int) -> Folds:
    check_whole("folds", count, 2)
    group = task.group.numpy()
    if count > task.groups:
        raise NrrError(
            f"There are {count} folds, but only {task.groups} people or groups to put in them. "
            "Give fewer folds (--folds, or folds=)."
        )
    for level, groups in _groups_by_level(task.trait.values, task.group, task).items():
        if groups < count:
            fewer = f"Give --folds {groups} (folds={groups}), or merge" if groups > 3 else "Merge"
            raise NrrError(
                f"Only {groups} people or groups have {task.trait.name} {level!r}, too few for "
                f"each of {count} folds to have one. {fewer} this level with another."
            )
    rng = np.random.default_rng([seed, *b"folds"])
    balanced = [task.trait, *(confound for confound in task.confounds if confound.levels)]
    of_scan = torch.from_numpy(np.asarray(split_into_folds(group, balanced, count, rng)))
    used, of_scan = of_scan.unique(return_inverse=True)
    return Folds(of_scan, list(range(1, len(used) + 1)))


def _by_column(task: Task, cohort: Cohort, column: str) -> Folds:
    check_columns(cohort, [column])
    if column == task.trait.name:
        raise NrrError(
            f"The folds cannot be the levels of {column!r}, which is to be predicted. Give a "
            "number of folds, or a column such as the site."
        )
    site = read_trait(cohort, column, categorical=True)
    divided = varying_groups(site.values, task.group)
    if len(divided):
        scans = cohort.traits.index[(task.group == divided[0]).numpy()]
        raise NrrError(
            f"The scans {listing(scans, 4)} are of one group, but differ in {column!r}, so some "
            "would train the decoder of the others. Give a number of folds, or a column that is "
            "the same throughout each group."
        )
    return Folds(site.values.long(), list(site.levels), column)


def _groups_by_level(values: Tensor, group: Tensor, task: Task) -> dict[str, int]:
    levels = enumerate(task.trait.levels)
    return {level: len(group[values == code].unique()) for code, level in levels}


def check_trainable(task: Task) -> None:
    """Refuse scans that are too few to train a decoder and to calibrate it."""
    _check_enough(task.trait.values, task.group, task, "In this cohort")


def _check_enough(values: Tensor, group: Tensor, task: Task, where: str) -> None:
    name = task.trait.name
    groups = len(group.unique())
    if len(values) < _FEWEST_SCANS or groups < _FEWEST_GROUPS:
        raise NrrError(
            f"{where} there are {counted(len(values), 'scan')} of {groups} people or groups. A "
            f"decoder needs at least {_FEWEST_SCANS} scans of {_FEWEST_GROUPS} to learn from."
        )
    for level, count in _groups_by_level(values, group, task).items():
        if count < _FEWEST_GROUPS:
            raise NrrError(
                f"{where}, only {count} people or groups have {name} {level!r}, and a decoder "
                f"needs {_FEWEST_GROUPS} to learn from. Merge this level with another, or give "
                "other folds."
            )
    if not _varies(values, group):
        raise NrrError(
            f"{where}, {name} is the same in all or nearly all people, so there is nothing to "
            "learn from. Give other folds, or choose a trait that varies."
        )


def _varies(values: Tensor, group: Tensor) -> bool:
    return len(group[values != values.mode().values].unique()) >= _FEWEST_GROUPS


def inner_folds(task: Task, rng: np.random.Generator, site: Tensor | None) -> list[Tensor]:
    """Masks [scans] to leave out in turn. They hold whole sites, if enough of those are given."""
    if site is not None:
        site = site.unique(return_inverse=True)[1]
        masks = _masks(task, site, rng)
        keeps_groups_whole = not len(varying_groups(site.double(), task.group))
        if len(masks) >= 2 and keeps_groups_whole and _all_leave_enough(task, masks):
            return masks
    masks = _masks(task, task.group, rng)
    needed = int(np.ceil(_ENOUGH_TO_CALIBRATE * len(masks) / task.groups))
    return masks[:needed]


def _masks(task: Task, units: Tensor, rng: np.random.Generator) -> list[Tensor]:
    levels_of_few = task.trait.levels and task.groups < _ENOUGH_TO_CALIBRATE
    count = min(_INNER_FOLDS_OF_FEW if levels_of_few else _INNER_FOLDS, int(units.max()) + 1)
    balanced = [task.trait, *(confound for confound in task.confounds if confound.levels)]
    fold = torch.from_numpy(np.asarray(split_into_folds(units.numpy(), balanced, count, rng)))
    return [fold == number for number in fold.unique()]


def _all_leave_enough(task: Task, masks: list[Tensor]) -> bool:
    """Whether the scans outside each mask could train a decoder."""
    try:
        for mask in masks:
            _check_enough(task.trait.values[~mask], task.group[~mask], task, "")
    except NrrError:
        return False
    return True
