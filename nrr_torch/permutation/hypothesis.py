"""From a fit's term to the design of a test. It is the only part of a test that reads a Problem.

A contrast gives only its term and its points, so it may be that of a fit to some of the subjects.
"""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from nrr_torch.design.basis import Basis, CentredBasis, LevelBasis, LineBasis
from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.freedom import with_spline
from nrr_torch.design.groups import RandomEffects, varying_groups
from nrr_torch.design.problem import Problem
from nrr_torch.design.spline import SplineBasis
from nrr_torch.design.terms import AnyTerm, Term
from nrr_torch.permutation.exchangeability import Flipper, Permuter
from nrr_torch.permutation.residuals import span

# Fewer groups have too few patterns of signs.
_FEWEST_FLIPPED = 8
# Of the functions of a spline that the design did not count on.
_SUBJECTS_FOR_EACH = 10


class Hypothesis(NamedTuple):
    """That no edge changes with some functions of the subjects, given the others."""

    functions: Tensor  # [functions, subjects]
    curve: int  # so many first functions are close to straight lines, and the rest bends. Or 0.
    others: Tensor  # of the confounds and the other terms  [functions, subjects]
    categories: list[Tensor]  # the codes [subjects] of each categorical term among the others
    group: Tensor | None  # the outermost  [subjects]
    # The others share a trait with it, so no two subjects are exchangeable: signs change instead.
    flips: bool = False
    # With any, the members of a group are not all equally alike, so are never permuted.
    random: Sequence[RandomEffects] = ()


def _centred(term: Term, straight: bool) -> Term:
    basis, values = term.basis, term.trait.values
    if isinstance(basis, LevelBasis):
        return term._replace(basis=LevelBasis.of(values, centred=True))
    if straight or isinstance(basis, LineBasis):
        return term._replace(basis=LineBasis.of(values))
    if isinstance(basis, CentredBasis | SplineBasis):
        return term
    return term._replace(basis=CentredBasis.of(values, basis.kappa))


def _term(problem: Problem, name: str, straight: bool = False) -> AnyTerm:
    """With centred bases, whichever the model has."""
    term = problem.design.term(name)
    return term.with_factors([_centred(each, straight) for each in term.factors])


def _others(problem: Problem, name: str) -> Tensor:
    """The functions of every term but one.

    Here the others are all confounds, so a curve that was fitted with few functions is a spline.
    """
    others = [term for term in problem.design.terms if term.name != name]
    curves = [x for x in others if isinstance(x, Term) and isinstance(x.basis, Basis)]
    most = len(problem.cohort) // (_SUBJECTS_FOR_EACH * max(len(curves), 1)) + 1
    splines = {x.name: with_spline(x, most, problem.groupings) for x in curves}
    functions = [problem.design.functions[:0]]
    for term in others:
        spline = splines.get(term.name, term)
        is_better = term.confound or len(spline.orders) > len(term.orders)
        functions.append((spline if is_better else term).functions())
    return torch.cat(functions)


def of_term(problem: Problem, name: str) -> Hypothesis:
    """All of a term of interest: its whole curve, or every level."""
    design, term = problem.design, _term(problem, name)
    independence = problem.independence([term], _FEWEST_FLIPPED)
    categories = [x.values for x in design.by_name.values() if x.levels and x.name != name]
    if independence.fixed:
        categories.insert(0, independence.fixed.codes)
    numeric = not all(each.trait.levels for each in term.factors)
    return Hypothesis(
        term.functions(),
        int((term.orders == 0).sum()) * numeric,
        torch.cat([_others(problem, name), independence.intercepts(len(problem.cohort))]),
        categories,
        independence.group,
        flips=bool(design.partners(term.factors[0].name)),
        random=independence.random,
    )


def _along(term: AnyTerm, contrast: Contrast) -> Tensor:
    given = contrast.given()
    return contrast.curve(term.combined([x.basis.at(given[x.name]) for x in term.factors]).T).T


def at_points(problem: Problem, contrast: Contrast) -> Tensor:
    """The functions of `of_term` along the contrast's curve, [functions, points]."""
    return _along(_term(problem, contrast.name), contrast)


def of_contrast(problem: Problem, contrast: Contrast) -> Hypothesis:
    """One function, whose slope is the effect: a numeric trait as a straight line, the difference
    between two levels, or a product of those. What else the levels differ in joins the others.
    """
    whole, term = of_term(problem, contrast.name), _term(problem, contrast.name, straight=True)
    points, functions = _along(term, contrast), term.functions()
    change = points[:, -1] - points[:, 0]
    along = change / change.square().sum()
    rest = span(torch.eye(len(change), dtype=change.dtype) - along.outer(change)).T
    others = torch.cat([whole.others, rest @ functions])
    return whole._replace(functions=(along @ functions)[None], curve=0, others=others)


def for_single_edges(
    problem: Problem, contrast: Contrast
) -> tuple[Tensor | slice, Tensor, list[Permuter | Flipper]]:
    """The subjects on whom each edge is tested, their values of the trait, and how those move.

    As in `units.py`, they are both permuted and flipped where both can be done.
    """
    trait, test = contrast.trait, of_contrast(problem, contrast)
    group = test.group
    if test.flips or (
        group is not None and test.random and len(varying_groups(trait.values, group))
    ):
        return slice(None), test.functions[0], [Flipper(test.others, group)]
    some = torch.isin(trait.values, contrast.points) if trait.levels else slice(None)
    others = of_term(problem, contrast.name).others[:, some]
    group = None if group is None else group[some]
    ranks = torch.from_numpy(pd.Series(trait.values[some].numpy()).rank().to_numpy(copy=True))
    return some, ranks, [Permuter(trait.values[some], others, group), Flipper(others, group)]


def observed_edges(problem: Problem) -> Tensor:
    """[subjects, pairs] on the working scale: NaN where not observed, or held out."""
    return problem.family.working(problem.edges())
