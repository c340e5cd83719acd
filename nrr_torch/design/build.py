"""From a cohort's columns to a design."""

from collections.abc import Sequence

import torch

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.trait import Trait
from nrr_torch.design.basis import LevelBasis, LineBasis, default_kappa
from nrr_torch.design.estimable import (
    MOST_LEVELS_OF_CONFOUND,
    check_cells,
    check_collinearity,
    check_levels,
    tolerance,
)
from nrr_torch.design.formula import Variable
from nrr_torch.design.freedom import is_affordable, with_affordable_curves
from nrr_torch.design.groups import Grouping, read_groupings
from nrr_torch.design.settings import Settings
from nrr_torch.design.terms import AnyBasis, AnyTerm, Coding, Design, Interaction, Term
from nrr_torch.design.variables import read_random_effects, read_variable, with_edges
from nrr_torch.errors import NrrError

# Every two levels of a trait of interest are compared, and each level costs as much as a trait.
_MOST_LEVELS_OF_INTEREST = 8
# An interaction takes up to so many of a curve's functions, while each keeps this share its own.
_MOST_DEPTH = 3
_LEAST_BEND_TOLERANCE = 0.02


def make_design(cohort: Cohort, settings: Settings, coding: Coding) -> Design:
    """The design that the settings ask for, in a model's `coding`.

    Terms whose effects cannot be estimated, or told apart, are refused.
    """
    formula = settings.parsed
    groupings = read_groupings(cohort, formula)
    traits = _read_traits(cohort, settings, groupings)
    for grouping in groupings:
        read_random_effects(cohort, settings, grouping, groupings)  # for its errors only
    _check_kappa(settings, traits)
    units = groupings[0].codes if groupings else torch.arange(len(cohort))
    unit_name = groupings[0].name if groupings else "subject"

    def term_of(variable: Variable, confound: bool = False) -> Term:
        trait = traits[variable.name]
        most_levels = MOST_LEVELS_OF_CONFOUND if confound else _MOST_LEVELS_OF_INTEREST
        check_levels(cohort, trait, units, most_levels)
        kappa = None if confound else settings.kappa
        return Term(trait, _basis_of(trait, variable, kappa, coding), confound)

    main_effects = [term_of(variables[0]) for variables in formula.terms if len(variables) == 1]
    confounds = [term_of(Variable(name, curve=True), confound=True) for name in settings.adjust]
    interactions = [
        Interaction(tuple(map(term_of, variables)), depth=1)
        for variables in formula.terms
        if len(variables) > 1
    ]
    for interaction in interactions:
        check_cells(interaction, with_edges(cohort), units, unit_name)

    terms = with_affordable_curves([*main_effects, *interactions, *confounds], groupings, coding)
    check_collinearity(terms)
    for position, term in enumerate(terms):
        if isinstance(term, Interaction):
            others = [*terms[:position], *terms[position + 1 :]]
            terms[position] = _deepened(term, others, groupings, coding)
    return coding.mix(terms)


def _read_traits(cohort: Cohort, settings: Settings, groupings: list[Grouping]) -> dict[str, Trait]:
    """The confounds and the formula's variables, by name."""
    confounds = {name: Variable(name) for name in settings.adjust}
    in_formula = {variable.name: variable for term in settings.parsed.terms for variable in term}
    # A confound that the formula mentions is read as the formula says.
    variables = confounds | in_formula
    return {
        name: read_variable(cohort, settings, variable, groupings)
        for name, variable in variables.items()
    }


def _check_kappa(settings: Settings, traits: dict[str, Trait]) -> None:
    curves = {
        variable.name
        for term in settings.parsed.terms
        for variable in term
        if variable.curve and not traits[variable.name].levels
    }
    if settings.kappa and len(curves) != 1:
        kind = "curve, s(x)," if settings.formula else "numeric trait,"
        raise NrrError(
            f"kappa is in the units of one {kind} but this fit has {len(curves)}. "
            "Leave it out, and each trait gets its own."
        )


def _basis_of(trait: Trait, variable: Variable, kappa: float | None, coding: Coding) -> AnyBasis:
    if trait.levels:
        return LevelBasis.of(trait.values, coding.centred_levels)
    if variable.curve:
        return coding.basis.of(trait.values, kappa or default_kappa(trait.values))
    return LineBasis.of(trait.values)


def _deepened(
    term: Interaction, others: Sequence[AnyTerm], groupings: Sequence[Grouping], coding: Coding
) -> Interaction:
    """The interaction with as many of its curves' functions as the data can tell apart.

    Under least squares, they must also leave enough residual degrees of freedom.
    """
    other_columns = [other.functions().T for other in others]
    for depth in range(_MOST_DEPTH, 1, -1):
        deeper = Interaction(term.factors, depth)
        if coding.least_squares and not is_affordable(deeper, [deeper, *others], groupings):
            continue
        if tolerance(deeper.functions().T, other_columns) >= _LEAST_BEND_TOLERANCE:
            return deeper
    return term
