"""How many functions each curve may have, so that enough residual degrees of freedom are left."""

from collections.abc import Sequence
from itertools import dropwhile

import torch
from torch import Tensor

from nrr_torch.design.basis import CentredBasis, LineBasis
from nrr_torch.design.groups import Grouping, share_within
from nrr_torch.design.spline import SplineBasis, usual_functions
from nrr_torch.design.terms import AnyTerm, Coding, Term

# The coefficients that rest on some independent units are at most this share of them.
_MOST_SHARE = 0.4
# A function past a curve's third must rest on so many subjects, or it would only describe them.
_USUAL_FUNCTIONS = 3
_FEWEST_EFFECTIVE_SUBJECTS = 20
_MOST_FUNCTIONS = 12


def units_behind(functions: Tensor, groupings: Sequence[Grouping]) -> int:
    """How many independent units some functions [functions, subjects] rest on.

    They are the outermost random groups between which the functions mostly vary, or the subjects.
    """
    random_groupings = dropwhile(lambda grouping: grouping.is_fixed(functions), groupings)
    for grouping in random_groupings:
        if share_within(functions, grouping.codes) < 0.5:
            return grouping.count
    return functions.shape[1]


def is_affordable(term: AnyTerm, terms: Sequence[AnyTerm], groupings: Sequence[Grouping]) -> bool:
    """Whether the `terms` leave enough residuals among the units on which one of them rests."""
    units = units_behind(term.functions()[:1], groupings)
    coefficients = 1  # the intercept
    for other in terms:
        functions = other.functions()
        if units_behind(functions[:1], groupings) <= units:
            coefficients += len(functions)
    return coefficients <= _MOST_SHARE * units


def with_affordable_curves(
    terms: Sequence[AnyTerm], groupings: Sequence[Grouping], coding: Coding
) -> list[AnyTerm]:
    """The terms, with as many functions in each curve as its independent units support.

    The longest curve that has too many loses one, until none has too many or all are straight.
    """
    most_functions = {factor.name: _MOST_FUNCTIONS for term in terms for factor in term.factors}

    def limited(factor: Term) -> Term:
        most = most_functions[factor.name]
        if coding.splines and factor.confound and not factor.trait.levels:
            return with_spline(factor, most, groupings)
        return _shortened(factor, most) if coding.least_squares else factor

    while True:
        current = [term.with_factors(list(map(limited, term.factors))) for term in terms]
        too_long = [
            term
            for term in current
            if _may_be_shortened(term, coding) and not is_affordable(term, current, groupings)
        ]
        if not too_long:
            return current
        longest = max(too_long, key=lambda term: len(term.orders))
        most_functions[longest.name] = len(longest.orders) - 1


def _may_be_shortened(term: AnyTerm, coding: Coding) -> bool:
    is_curve = isinstance(term, Term) and bool(term.orders.any())
    return is_curve and (coding.least_squares or (coding.splines and term.confound))


def with_spline(confound: Term, most: int, groupings: Sequence[Grouping]) -> Term:
    """A numeric confound as a spline, of at most so many functions."""
    values = confound.trait.values
    count = min(most, usual_functions(units_behind(values[None], groupings)))
    return confound._replace(basis=SplineBasis.of(values, count))


def _shortened(term: Term, most: int) -> Term:
    """A curve of at most so many functions, none of which describes only a few subjects."""
    if not isinstance(term.basis, CentredBasis):
        return term
    if most == 1 and len(term.orders) > 1:
        return term._replace(basis=LineBasis.of(term.trait.values))
    functions = term.functions()
    # Kish's effective sample size, with a function's squares as the weights.
    effective_subjects = functions.square().sum(1).square() / functions.pow(4).sum(1)
    is_usual = torch.arange(len(functions)) < _USUAL_FUNCTIONS
    is_sound = is_usual | (effective_subjects >= _FEWEST_EFFECTIVE_SUBJECTS)
    before_first_unsound = int(is_sound.cumprod(0).sum())
    return term._replace(basis=term.basis.first(min(most, before_first_unsound)))
