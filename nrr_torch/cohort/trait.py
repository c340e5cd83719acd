"""Taking traits from a cohort's table, or saying why that cannot be done."""

import shlex
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.labels import level_name
from nrr_torch.cohort.missing import find_codes, spelt
from nrr_torch.cohort.replication import repeated_subjects, repeats_note
from nrr_torch.errors import NrrError, counted, listing, unknown, warn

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


def check_codes(cohort: Cohort, names: Iterable[str], as_levels: Collection[str] = ()) -> None:
    """Refuse a column that a fit uses, if a code for a missing value lies far outside the rest.

    A code that lies nearer gets a warning. So does one that would be fitted as a level, as it is
    in the columns `as_levels`.
    """
    doubts = []
    for name in dict.fromkeys(names):
        column = cohort.traits[name]
        if not (codes := find_codes(column, cohort.real)):
            continue
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        coded = numbers.map(spelt, na_action="ignore").isin(shown := list(map(spelt, codes)))
        rest = numbers[~coded].dropna()
        others = f", where the rest run from {rest.min():g} to {rest.max():g}" if len(rest) else ""
        flags, values = " ".join(f"--missing {code}" for code in shown), ", ".join(shown)
        # Another column may have the same number as a real value.
        if any(_has_as_value(cohort.traits[other], codes) for other in cohort.traits):
            flags = f"--missing {shlex.quote(f'{name}=' + ','.join(shown))}"
            keyword = f"{{{name!r}: [{values}]}}"
        else:
            keyword = f"[{values}]"
        subjects = counted(int(coded.sum()), "subject")
        message = (
            f"The trait {name!r} is {' or '.join(shown)} for {subjects} "
            f"({listing(column.index[coded], 3)}){others}. If that marks a missing value, give "
            f"{flags} (missing={keyword} in nrr.load) and --drop-missing. If it is real, give "
            f"--real {','.join(shown)} (real=[{values}] in nrr.load or nrr.Cohort)."
        )
        if any(codes.values()) and name not in as_levels and column.dtype != "category":
            raise NrrError(message)
        doubts.append(message)
    for message in doubts:
        warn(message)


def _has_as_value(column: pd.Series, codes: Collection[float]) -> bool:
    return any(code not in find_codes(column) and column.isin([code]).any() for code in codes)


def check_independent(cohort: Cohort, groups: Iterable[str], used: Collection[str] = ()) -> None:
    """Warn of pseudo-replication: one subject's scans, and no group that holds them together.

    `used` are the fit's other columns. With a level for each subject it needs no group.
    """
    subjects = repeated_subjects(cohort.traits)
    if cohort.repeats is not None and cohort.repeats in cohort.traits:
        subjects = cohort.traits[cohort.repeats]
    if subjects is None or subjects.name in used or subjects.dropna().is_unique:
        return
    labels = subjects.astype(object).to_numpy()
    if not any(cohort.traits[name].groupby(labels).nunique().max() == 1 for name in groups):
        warn(
            "This fit treats scans of one subject as independent (pseudo-replication), so its "
            f"intervals will be too narrow and its findings too many. {repeats_note(subjects)}"
        )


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
        word = str(words.iloc[0])
        given = f"--categorical {shlex.quote(name)} (categorical={name!r})"
        levels = f" If the values name levels, give {given}."
        raise NrrError(
            f"The trait {name!r} is mostly numbers, but subject {words.index[0]} has "
            f"{word!r} ({len(words)} such of {len(column)}). Correct it, or if it marks a missing "
            f"value, give --missing {shlex.quote(word)} (missing=[{word!r}] in nrr.load)."
            + (levels if column.nunique() <= max(8, len(column) // 5) else "")
        )
    if np.ptp(values) <= _ROUNDING * np.abs(values).max():
        raise _constant(name, f"{values[0]:g}")
    if declared:
        warn(
            f"The categories of {name!r} are numbers, and were fitted as numbers. If they only "
            f"name levels, give categorical={name!r}."
        )
    return Trait(name, torch.tensor(values))


def _constant(name: str, value: str) -> NrrError:
    return NrrError(
        f"The trait {name!r} is {value} for every subject, so nothing can change with it. Choose a "
        "trait that varies."
    )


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
        warn(
            f"Some levels of {name!r} differ only in case, and were kept apart: {listing(levels)}."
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
