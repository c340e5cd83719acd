"""Taking traits from a cohort's table, or saying why that cannot be done."""

import shlex
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.errors import NrrError, NrrWarning, listing, unknown

# As a share of the largest value: 0.1 + 0.2 and 0.3 are one value, not a trait that varies.
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Trait:
    """One column, ready for a model."""

    name: str
    values: Tensor  # numbers, or positions in `levels`  float64 [subjects]
    levels: tuple[str, ...] = ()  # none for a numeric trait


def check_columns(cohort: Cohort, names: Iterable[str]) -> None:
    if cohort.traits.columns.empty:
        raise NrrError("The cohort has no traits. Give a trait table: --traits, or traits=.")
    for name in names:
        if name not in cohort.traits:
            raise unknown("trait", name, cohort.traits.columns)


def only_trait(cohort: Cohort, taken: Collection[str]) -> str:
    """The trait to fit may go unsaid when only one column is not `taken` for another use."""
    names = [name for name in cohort.traits if name not in taken]
    if len(names) != 1:
        choices = listing(names or cohort.traits, 24)
        raise NrrError(f"Say which trait to fit (--trait, or trait=): {choices}.")
    return str(names[0])


def lacking(cohort: Cohort, names: Sequence[str]) -> np.ndarray:
    """The subjects who have no value in one of these columns, bool [subjects]."""
    table = cohort.traits[list(names)].astype(object)
    blank = table.map(lambda cell: isinstance(cell, str) and not cell.strip())
    return (table.isna() | blank | table.isin([np.inf, -np.inf])).any(axis=1).to_numpy(bool)


def _complete(cohort: Cohort, name: str) -> pd.Series:
    if len(without := cohort.traits.index[lacking(cohort, [name])]):
        raise NrrError(
            f"The trait {name!r} is missing or infinite for subject {listing(without)}. Give a "
            "value, or drop such subjects with --drop-missing (drop_missing=True), or one by one "
            "with --exclude (exclude= in nrr.load)."
        )
    return cohort.traits[name]


def read_trait(cohort: Cohort, name: str, categorical: bool = False) -> Trait:
    """A trait that every subject has, and that varies. A column of words is categorical."""
    column = _complete(cohort, name)
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if column.dtype.kind in "mMc" and not categorical:
        raise NrrError(f"The trait {name!r} is {column.dtype}. Give plain numbers, such as years.")
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    values = numbers.to_numpy(np.float64, na_value=np.nan)
    words = column[~np.isfinite(values)]
    if categorical or 2 * len(words) > len(column) or (declared and len(words)):
        return _categorical(name, column, numbers if words.empty else None, categorical or declared)
    if len(words):
        raise NrrError(
            f"The trait {name!r} is mostly numbers, but subject {words.index[0]} has "
            f"{words.iloc[0]!r} ({len(words)} such of {len(column)}). Correct it, or if the values "
            f"name levels, give --categorical {shlex.quote(name)} (categorical={name!r})."
        )
    if np.ptp(values) <= _ROUNDING * np.abs(values).max():
        raise _constant(name, f"{values[0]:g}")
    if declared:
        warnings.warn(
            f"The categories of {name!r} are numbers, and were fitted as numbers. If they only "
            f"name levels, give categorical={name!r}.",
            NrrWarning,
            stacklevel=2,
        )
    return Trait(name, torch.tensor(values))


def _constant(name: str, value: str) -> NrrError:
    return NrrError(
        f"The trait {name!r} is {value} for every subject, so nothing can change with it. Choose a "
        "trait that varies."
    )


def level_name(value: object) -> str:
    """A level as text. The numbers 2 and 2.0 name the same one."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def _categorical(name: str, column: pd.Series, numbers: pd.Series | None, asked: bool) -> Trait:
    labels = column.astype(object).map(level_name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = column.cat.codes
    else:
        order = labels if numbers is None else numbers
    levels = tuple(labels.iloc[order.to_numpy().argsort(kind="stable")].unique())
    if len(levels) == 1:
        raise _constant(name, repr(levels[0]))
    if not asked and len({level.casefold() for level in levels}) < len(levels):
        warnings.warn(
            f"Some levels of {name!r} differ only in case, and were kept apart: {listing(levels)}.",
            NrrWarning,
            stacklevel=2,
        )
    codes = pd.Index(levels).get_indexer(pd.Index(labels))
    return Trait(name, torch.tensor(codes, dtype=torch.float64), levels)


def read_groups(cohort: Cohort, name: str) -> Tensor:
    """Each subject's group, numbered from 0, int64 [subjects]."""
    codes, labels = pd.factorize(_complete(cohort, name).astype(object).map(level_name))
    if len(labels) == len(codes):
        raise NrrError(
            f"Every network has its own value of {name!r}, so there are no groups. Name the column "
            "that a person's scans, or a family's members, have in common, or leave out --group."
        )
    if len(labels) < 3:
        raise NrrError(
            f"{name!r} makes only {len(labels)} group(s), too few to be people or families. To "
            f"allow for it, give --adjust {shlex.quote(name)} (adjust=)."
        )
    return torch.tensor(codes)
