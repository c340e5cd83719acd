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
from nrr_torch.cohort.levels import respellings
from nrr_torch.cohort.missing import find_codes, find_non_answers, spelt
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
    """Refuse names that are not columns of the cohort's traits."""
    if cohort.traits.columns.empty:
        raise NrrError("The cohort has no traits. Give a trait table: --traits, or traits=.")
    for name in names:
        if name not in cohort.traits:
            raise unknown("trait", name, cohort.traits.columns)


def only_trait(cohort: Cohort, taken: Collection[str]) -> str:
    """The trait to fit when none is named: the one column that is not `taken` for another use."""
    names = [name for name in cohort.traits if name not in taken]
    if len(names) != 1:
        choices = listing(names or cohort.traits, 24)
        raise NrrError(f"Say which trait to fit (--trait, or trait=): {choices}.")
    return str(names[0])


def lacking(cohort: Cohort, names: Sequence[str]) -> np.ndarray:
    """The subjects who have no value in one of these columns, bool [subjects]."""
    table = cohort.traits[list(names)].astype(object)
    blank = table.map(lambda cell: isinstance(cell, str) and not cell.strip())
    infinite = table.isin([np.inf, -np.inf])
    return (table.isna() | blank | infinite).any(axis=1).to_numpy(bool)


def check_codes(cohort: Cohort, names: Iterable[str], as_levels: Collection[str] = ()) -> None:
    """Refuse a column that a fit uses, if a code for a missing value lies far outside the rest.

    A code that lies nearer gets a warning. So does one that would be fitted as a level, as it is
    in the columns `as_levels`, and so does a word such as "refused".
    """
    warnings = []
    for name in dict.fromkeys(names):
        column = cohort.traits[name]
        warnings += [_about_non_answer(column, word) for word in find_non_answers(column)]
        is_far_by_code = find_codes(column, cohort.real)
        if not is_far_by_code:
            continue
        message = _about_codes(cohort, name, list(is_far_by_code))
        fitted_as_levels = name in as_levels or column.dtype == "category"
        if any(is_far_by_code.values()) and not fitted_as_levels:
            raise NrrError(message)
        warnings.append(message)
    for message in warnings:
        warn(message)


def _about_non_answer(column: pd.Series, word: str) -> str:
    subjects = counted(int((column == word).sum()), "subject")
    return (
        f"The trait {column.name!r} is {word!r} for {subjects}. "
        f"If that marks a missing value, give --missing {shlex.quote(word)} (missing=[{word!r}] in "
        "nrr.load) and --drop-missing."
    )


def _about_codes(cohort: Cohort, name: str, codes: list[float]) -> str:
    """Who has a column's likely codes, and how to declare them missing or real."""
    column = cohort.traits[name]
    spellings = [spelt(code) for code in codes]
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    is_coded = numbers.map(spelt, na_action="ignore").isin(spellings)
    rest = numbers[~is_coded].dropna()
    others = f", where the rest run from {rest.min():g} to {rest.max():g}" if len(rest) else ""

    in_flag = ",".join(spellings)
    in_python = f"[{', '.join(spellings)}]"
    # Another column may have the same number as a real value. Then the advice names this column.
    if any(_has_as_value(cohort.traits[other], codes) for other in cohort.traits):
        flags = f"--missing {shlex.quote(f'{name}={in_flag}')}"
        keyword = f"{{{name!r}: {in_python}}}"
    else:
        flags = " ".join(f"--missing {code}" for code in spellings)
        keyword = in_python
    subjects = counted(int(is_coded.sum()), "subject")
    return (
        f"The trait {name!r} is {' or '.join(spellings)} for {subjects} "
        f"({listing(column.index[is_coded], 3)}){others}. If that marks a missing value, give "
        f"{flags} (missing={keyword} in nrr.load) and --drop-missing. If it is real, give "
        f"--real {in_flag} (real={in_python} in nrr.load or nrr.Cohort)."
    )


def _has_as_value(column: pd.Series, codes: Collection[float]) -> bool:
    """Whether a column has one of these numbers, and it does not look like a code there."""
    return any(code not in find_codes(column) and column.isin([code]).any() for code in codes)


def check_independent(cohort: Cohort, groups: Iterable[str], used: Collection[str] = ()) -> None:
    """Warn of pseudo-replication: one subject's scans, and no group that holds them together.

    `used` are the fit's other columns. With a level for each subject it needs no group.
    """
    if cohort.repeats is not None and cohort.repeats in cohort.traits:
        owners = cohort.traits[cohort.repeats]
    else:
        owners = repeated_subjects(cohort.traits)
    if owners is None or owners.name in used or owners.dropna().is_unique:
        return
    owner_of_scan = owners.astype(object).to_numpy()
    for name in groups:
        groups_per_owner = cohort.traits[name].groupby(owner_of_scan).nunique()
        if groups_per_owner.max() == 1:
            return
    warn(
        "This fit treats scans of one subject as independent (pseudo-replication), so its "
        f"intervals will be too narrow and its findings too many. {repeats_note(owners)}"
    )


def _complete_column(cohort: Cohort, name: str) -> pd.Series:
    """A column, which must have a value for every subject."""
    without_value = cohort.traits.index[lacking(cohort, [name])]
    if len(without_value):
        raise NrrError(
            f"The trait {name!r} is missing or infinite for subject {listing(without_value)}. Give "
            "a value, or drop such subjects with --drop-missing (drop_missing=True), or one by one "
            "with --exclude (exclude= in nrr.load)."
        )
    return cohort.traits[name]


def read_trait(cohort: Cohort, name: str, categorical: bool = False) -> Trait:
    """A trait that every subject has, and that varies. A column of words is categorical."""
    column = _complete_column(cohort, name)
    if column.dtype.kind in "mMc" and not categorical:  # times and complex numbers
        raise NrrError(f"The trait {name!r} is {column.dtype}. Give plain numbers, such as years.")
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    values = numbers.to_numpy(np.float64, na_value=np.nan)
    words = column[~np.isfinite(values)]

    has_categories = isinstance(column.dtype, pd.CategoricalDtype)
    mostly_words = 2 * len(words) > len(column)
    if categorical or mostly_words or (has_categories and len(words)):
        trait = _as_levels(name, column, numbers if words.empty else None)
        if not categorical and not has_categories:
            _warn_of_spellings(trait.name, column)
        return trait

    if len(words):
        raise _words_among_numbers(name, column, words)
    if np.ptp(values) <= _ROUNDING * np.abs(values).max():
        raise _constant(name, f"{values[0]:g}")
    if has_categories:
        warn(
            f"The categories of {name!r} are numbers, and were fitted as numbers. If they only "
            f"name levels, give categorical={name!r}."
        )
    return Trait(name, torch.tensor(values))


def _words_among_numbers(name: str, column: pd.Series, words: pd.Series) -> NrrError:
    word = str(words.iloc[0])
    message = (
        f"The trait {name!r} is mostly numbers, but subject {words.index[0]} has "
        f"{word!r} ({len(words)} such of {len(column)}). Correct it, or if it marks a missing "
        f"value, give --missing {shlex.quote(word)} (missing=[{word!r}] in nrr.load)."
    )
    few_values = column.nunique() <= max(8, len(column) // 5)
    if few_values:
        option = f"--categorical {shlex.quote(name)} (categorical={name!r})"
        message += f" If the values name levels, give {option}."
    return NrrError(message)


def _constant(name: str, value: str) -> NrrError:
    return NrrError(
        f"The trait {name!r} is {value} for every subject, so nothing can change with it. Choose a "
        "trait that varies."
    )


def _as_levels(name: str, column: pd.Series, numbers: pd.Series | None) -> Trait:
    """A categorical trait, with a level for each value that occurs.

    The levels are in the order of the column's categories, or of its `numbers`, or of the alphabet.
    """
    labels = column.astype(object).map(level_name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        sort_key = column.cat.codes
    else:
        sort_key = labels if numbers is None else numbers
    order = sort_key.to_numpy().argsort(kind="stable")
    levels = tuple(labels.iloc[order].unique())
    if len(levels) == 1:
        raise _constant(name, repr(levels[0]))
    codes = pd.Index(levels).get_indexer(pd.Index(labels))
    return Trait(name, torch.tensor(codes, dtype=torch.float64), levels)


def _warn_of_spellings(name: str, column: pd.Series) -> None:
    respelt = respellings(column.astype(object).map(level_name))
    if respelt:
        pairs = listing(f"{text} and {commonest}" for text, commonest in respelt.items())
        warn(
            f"Some levels of {name!r} differ only in case or spelling, and were kept apart: "
            f"{pairs}. nrr.load merges them."
        )


def read_groups(cohort: Cohort, name: str) -> Tensor:
    """Each subject's group, numbered from 0, int64 [subjects]."""
    labels = _complete_column(cohort, name).astype(object).map(level_name)
    codes, groups = pd.factorize(labels)
    if len(groups) == len(codes):
        raise NrrError(
            f"Every network has its own value of {name!r}, so there are no groups. Name the column "
            "that a person's scans, or a family's members, have in common, or leave out --group."
        )
    if len(groups) < 3:
        raise NrrError(
            f"{name!r} makes only {len(groups)} group(s), too few to be people or families. To "
            f"allow for it, give --adjust {shlex.quote(name)} (adjust=)."
        )
    return torch.tensor(codes)
