"""How many functions each curve may have, so that enough residuals are left."""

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
_USUAL_FUNCTIONS, _LEAST_WORTH = 3, 20
_MOST_FUNCTIONS = 12


def units_behind(functions: Tensor, groupings: Sequence[Grouping]) -> int:
    """How many independent units some functions [functions, subjects] rest on: the outermost
    groups between which they mostly vary, or else the subjects.
    """
    random = dropwhile(lambda x: x.is_fixed(functions), groupings)
    between = (x.count for x in random if share_within(functions, x.codes) < 0.5)
    return next(between, functions.shape[1])


def is_affordable(term: AnyTerm, terms: Sequence[AnyTerm], groupings: Sequence[Grouping]) -> bool:
    """Whether enough residuals are left among the units on which one of the terms rests."""
    units = units_behind(term.functions()[:1], groupings)
    each = [x.functions() for x in terms]
    coefficients = 1 + sum(len(x) for x in each if units_behind(x[:1], groupings) <= units)
    return coefficients <= _MOST_SHARE * units


def within_means(
    terms: Sequence[AnyTerm], groupings: Sequence[Grouping], coding: Coding
) -> list[AnyTerm]:
    """The terms, with each curve as long as the units on which it rests can afford.

    The longest curve that they cannot loses a function, until all can be afforded or are straight.
    """
    most = {each.name: _MOST_FUNCTIONS for term in terms for each in term.factors}

    def cut(factor: Term) -> Term:
        if factor.confound and not factor.trait.levels and coding.splines:
            return with_spline(factor, most[factor.name], groupings)
        return _shortened(factor, most[factor.name]) if coding.least_squares else factor

    def may_shorten(term: AnyTerm) -> bool:
        if not isinstance(term, Term) or not term.orders.any():
            return False
        return term.confound or coding.least_squares

    while True:
        kept = [term.with_factors([*map(cut, term.factors)]) for term in terms]
        costly = [x for x in kept if may_shorten(x) and not is_affordable(x, kept, groupings)]
        if not costly or not (coding.splines or coding.least_squares):
            return kept
        longest = max(costly, key=lambda term: len(term.orders))
        most[longest.name] = len(longest.orders) - 1


def with_spline(confound: Term, most: int, groupings: Sequence[Grouping]) -> Term:
    """A numeric confound as a spline, of at most so many functions."""
    values = confound.trait.values
    count = min(most, usual_functions(units_behind(values[None], groupings)))
    return confound._replace(basis=SplineBasis.of(values, count))


def _shortened(term: Term, most: int) -> Term:
    """A curve of at most so many functions, none of which describes only a few subjects."""
    if not isinstance(term.basis, CentredBasis):
        return term
    if most == 1 < len(term.orders):
        return term._replace(basis=LineBasis.of(term.trait.values))
    functions = term.functions()
    worth = functions.square().sum(1).square() / functions.pow(4).sum(1)
    sound = (worth >= _LEAST_WORTH) | (torch.arange(len(worth)) < _USUAL_FUNCTIONS)
    return term._replace(basis=term.basis.first(min(most, int(sound.cumprod(0).sum()))))
