"""A formula's variables, read from a cohort's columns."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.trait import Trait, read_trait
from nrr_torch.design.basis import CentredBasis, LevelBasis, LineBasis, default_kappa
from nrr_torch.design.formula import Variable
from nrr_torch.design.groups import Grouping, RandomEffects, group_means, varying_groups
from nrr_torch.design.settings import Settings
from nrr_torch.errors import NrrError, listing, unknown, warn

# A trait must vary within so many groups for their slopes to have a spread.
_FEWEST_SLOPES = 2
_FUNCTIONS_OF_RANDOM_CURVE = 3


def columns_of(trait: Trait, curved: bool = False) -> Tensor:
    """Uncorrelated columns of variance 1 that span a trait, [subjects, columns]."""
    values = trait.values
    if trait.levels:
        return LevelBasis.of(values, centred=True).at(values).T
    line = LineBasis.of(values).at(values).T
    if not curved:
        return line
    curve = CentredBasis.of(values, default_kappa(values)).at(values).T
    return torch.cat([line, curve[:, 1:]], 1)


def with_edges(cohort: Cohort) -> Tensor:
    """The scans in which any edge was observed, bool [subjects]. The diagonal is never NaN."""
    regions = len(cohort.regions)
    off_diagonal = regions * (regions - 1)
    unobserved = [int(network.isnan().count_nonzero()) for network in cohort.networks]
    return torch.tensor(unobserved) < off_diagonal


def _part_of(values: Tensor, part: str, codes: Tensor) -> Tensor:
    """The groups' means if `part` is "between", or if it is "within" the distances from them."""
    means = group_means(values, codes)
    return means if part == "between" else values - means


def read_variable(
    cohort: Cohort, settings: Settings, variable: Variable, groupings: list[Grouping]
) -> Trait:
    """A variable's values: its column's, with any new reference level, or their part."""
    name = variable.column
    confound_with_categories = name in settings.adjust and cohort.traits[name].dtype == "category"
    categorical = variable.categorical or confound_with_categories or name in settings.categorical
    trait = read_trait(cohort, name, categorical)
    # Without a formula, `curve` only says what to do with numbers.
    needs_numbers = variable.part or (variable.curve and settings.formula)
    if trait.levels and needs_numbers:
        raise NrrError(
            f"The term {variable} needs numbers, but {name!r} has the levels "
            f"{listing(trait.levels, 4)}. Write {name} alone."
        )
    if variable.reference is not None:
        return _with_reference(trait, _level_meant(trait, variable.reference))
    if variable.part:
        return _read_part(trait, variable, people=groupings[-1])
    return trait


def _level_meant(trait: Trait, reference: str | int) -> str:
    """The level of this name. Failing that, a number counts the levels from 1, as in R."""
    if isinstance(reference, str) or reference > len(trait.levels):
        return str(reference)
    by_position = trait.levels[reference - 1]
    if str(reference) not in trait.levels:
        return by_position
    if str(reference) != by_position:
        warn(
            f"ref = {reference} was taken as the level {reference} of {trait.name}. R would count "
            f"the levels, and take {by_position}. Put the level that you mean in quotes."
        )
    return str(reference)


def _with_reference(trait: Trait, reference: str) -> Trait:
    """A categorical trait with one of its levels moved to the front."""
    if reference not in trait.levels:
        raise unknown(f"level of {trait.name}", reference, trait.levels)
    levels = (reference, *(level for level in trait.levels if level != reference))
    new_codes = torch.tensor([levels.index(level) for level in trait.levels], dtype=torch.float64)
    return Trait(trait.name, new_codes[trait.values.long()], levels)


def _read_part(trait: Trait, variable: Variable, people: Grouping) -> Trait:
    """within(x) or between(x), which must vary by more than rounding."""
    values = _part_of(trait.values, variable.part, people.codes)
    if values.max() - values.min() > 1e-12 * trait.values.abs().max():
        return Trait(variable.name, values)
    fault = "never varies within a" if variable.part == "within" else "has the same mean in every"
    raise NrrError(
        f"The term {variable} cannot be fitted, since {trait.name!r} {fault} {people.name}. "
        f"Write {trait.name} alone."
    )


def with_parts(
    given: Mapping[str, Any] | pd.DataFrame, settings: Settings, groupings: list[Grouping]
) -> Mapping[str, Any] | pd.DataFrame:
    """New subjects' traits, with the fit's within(x) and between(x) worked out from their x.

    For that, `given` must also say whose each value is.
    """
    variables = [variable for term in settings.parsed.terms for variable in term]
    parts = {variable.name: variable for variable in variables if variable.part}
    derived = [part for part in parts.values() if part.name not in given and part.column in given]
    if not derived:
        return given
    person_column = groupings[-1].name
    if person_column not in given:
        raise NrrError(
            f"This fit has {listing(parts)}, so {derived[0].column} alone is not enough. Give "
            f"values of those, or also say which {person_column} each value belongs to."
        )
    try:
        table = pd.DataFrame(given)
        people = torch.tensor(pd.factorize(table[person_column], use_na_sentinel=False)[0])
        for part in derived:
            values = torch.tensor(table[part.column].to_numpy(float))
            table = table.assign(**{part.name: _part_of(values, part.part, people).numpy()})
    except (TypeError, ValueError) as error:
        raise NrrError(
            f"{listing(parts)} need a list of numbers for {derived[0].column!r}, and one as long "
            f"for {person_column!r}."
        ) from error
    if isinstance(given, pd.DataFrame):
        return table
    sources = {part.column for part in derived}
    return table.drop(columns=[person_column, *sources]).to_dict("list")


def read_random_effects(
    cohort: Cohort, settings: Settings, grouping: Grouping, groupings: list[Grouping]
) -> RandomEffects:
    """The design of one of the `groupings`: a constant, and the columns of each of its slopes."""
    columns = [torch.ones(len(cohort), 1, dtype=torch.float64)]
    for variable in grouping.slopes:
        trait = read_variable(cohort, settings, variable, groupings)
        _check_slope(trait, variable, grouping, settings)
        slope_columns = columns_of(trait, variable.curve)
        if variable.curve:
            slope_columns = slope_columns[:, :_FUNCTIONS_OF_RANDOM_CURVE]
        columns.append(slope_columns)
    return RandomEffects(grouping.codes, torch.cat(columns, 1))


def _check_slope(trait: Trait, variable: Variable, grouping: Grouping, settings: Settings) -> None:
    """Refuse a random slope for a trait that varies within too few groups."""
    varying = len(varying_groups(trait.values, grouping.codes))
    if varying >= _FEWEST_SLOPES:
        return
    random_term = next(
        term
        for term in settings.parsed.random
        if grouping.name in term.groups and variable in term.slopes
    )
    fault = "varies within only one" if varying else "never varies within a"
    raise NrrError(
        f"{random_term} gives each {grouping.name} its own slope for {variable.name}, but "
        f"{variable.name} {fault} {grouping.name}. Leave it out of the random term."
    )
