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
from nrr_torch.estimates.algebra import span
from nrr_torch.estimates.t_tests import ClusterErrors, TTests, cluster_errors, t_tests
from nrr_torch.permutation.exchangeability import Flipper, Permuter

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

    def t_tests(self, values: Tensor, weights: Tensor, robust: bool = False) -> TTests:
        """Each column's test of the sum of the functions' slopes, with these `weights`."""
        return t_tests(values, *self._regression(weights), self.group, robust)

    def cluster_errors(self, values: Tensor, weights: Tensor) -> ClusterErrors:
        """The same sums, with each cluster's part in their errors."""
        return cluster_errors(values, *self._regression(weights), self.group)

    def _regression(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """All the functions, and the contrast that gives the tested ones these `weights`."""
        functions = torch.cat([self.functions, self.others])
        return functions, torch.nn.functional.pad(weights, (0, len(self.others)))

    def given(self, confounds: Tensor) -> "Hypothesis":
        """The same with some further `confounds` [functions, subjects]."""
        return self._replace(others=torch.cat([self.others, confounds]))

    def of_subjects(self, kept: Tensor) -> "Hypothesis":
        """The same for the subjects in a mask."""
        return self._replace(
            functions=self.functions[:, kept],
            others=self.others[:, kept],
            categories=[codes[kept] for codes in self.categories],
            group=None if self.group is None else self.group[kept],
            random=[RandomEffects(level.group[kept], level.columns[kept]) for level in self.random],
        )


class EdgeTest(NamedTuple):
    """The design of `permutation_p`."""

    subjects: Tensor | slice  # those who are tested
    trait: Tensor  # their values
    schemes: list[Permuter | Flipper]


def _centred(term: Term, straight: bool) -> Term:
    basis = term.basis
    values = term.trait.values
    if isinstance(basis, LevelBasis):
        return term._replace(basis=LevelBasis.of(values, centred=True))
    if straight or isinstance(basis, LineBasis):
        return term._replace(basis=LineBasis.of(values))
    if isinstance(basis, CentredBasis | SplineBasis):
        return term
    return term._replace(basis=CentredBasis.of(values, basis.kappa))


def _term(problem: Problem, name: str, straight: bool = False) -> AnyTerm:
    """The term with centred bases, whichever the model has. A curve may be made `straight`."""
    term = problem.design.term(name)
    return term.with_factors([_centred(factor, straight) for factor in term.factors])


def _others(problem: Problem, name: str) -> Tensor:
    """The functions of every term but one.

    Here the others are all confounds, so a curve that was fitted with few functions is a spline.
    """
    others = [term for term in problem.design.terms if term.name != name]
    curves = [term for term in others if isinstance(term, Term) and isinstance(term.basis, Basis)]
    most = len(problem.cohort) // (_SUBJECTS_FOR_EACH * max(len(curves), 1)) + 1
    splines = {curve.name: with_spline(curve, most, problem.groupings) for curve in curves}
    functions = [problem.design.functions[:0]]
    for term in others:
        spline = splines.get(term.name, term)
        is_better = term.confound or len(spline.orders) > len(term.orders)
        functions.append((spline if is_better else term).functions())
    return torch.cat(functions)


def of_term(problem: Problem, name: str) -> Hypothesis:
    """The hypothesis of a whole term of interest: all of its curve, or every level."""
    design = problem.design
    term = _term(problem, name)
    independence = problem.independence([term], _FEWEST_FLIPPED)
    traits = design.by_name.values()
    categories = [trait.values for trait in traits if trait.levels and trait.name != name]
    if independence.fixed:
        categories.insert(0, independence.fixed.codes)
    categorical = all(factor.trait.levels for factor in term.factors)
    return Hypothesis(
        functions=term.functions(),
        curve=0 if categorical else int((term.orders == 0).sum()),
        others=torch.cat([_others(problem, name), independence.intercepts(len(problem.cohort))]),
        categories=categories,
        group=independence.group,
        flips=bool(design.partners(term.factors[0].name)),
        random=independence.random,
    )


def _along(term: AnyTerm, contrast: Contrast) -> Tensor:
    given = contrast.given()
    of_factors = [factor.basis.at(given[factor.name]) for factor in term.factors]
    return contrast.curve(term.combined(of_factors).T).T


def at_points(problem: Problem, contrast: Contrast) -> Tensor:
    """The functions of `of_term` along the contrast's curve, [functions, points]."""
    return _along(_term(problem, contrast.name), contrast)


def of_contrast(problem: Problem, contrast: Contrast) -> Hypothesis:
    """The hypothesis of one function, whose slope is the contrast's effect.

    That is a numeric trait as a straight line, the difference between two levels, or a product of
    those. What else the levels differ in joins the other terms.
    """
    whole_term = of_term(problem, contrast.name)
    term = _term(problem, contrast.name, straight=True)
    functions = term.functions()
    points = _along(term, contrast)
    change = points[:, -1] - points[:, 0]
    along_change = change / change.square().sum()
    across_change = span(torch.eye(len(change), dtype=change.dtype) - along_change.outer(change)).T
    return whole_term._replace(
        functions=(along_change @ functions)[None],
        curve=0,
        others=torch.cat([whole_term.others, across_change @ functions]),
    )


def for_single_edges(
    problem: Problem, contrast: Contrast, confounds: Tensor | None = None
) -> EdgeTest:
    """The test of each edge. As in `units.py`, it both permutes and flips where it can.

    Any `confounds` [functions, subjects] join the fit's own.
    """
    if confounds is None:
        confounds = problem.design.functions[:0]
    trait = contrast.trait
    hypothesis = of_contrast(problem, contrast).given(confounds)
    group = hypothesis.group
    unequally_alike = (
        group is not None and hypothesis.random and len(varying_groups(trait.values, group))
    )
    if hypothesis.flips or unequally_alike:
        return EdgeTest(slice(None), hypothesis.functions[0], [Flipper(hypothesis.others, group)])

    subjects = torch.isin(trait.values, contrast.points) if trait.levels else slice(None)
    values = trait.values[subjects]
    others = of_term(problem, contrast.name).given(confounds).others[:, subjects]
    group = None if group is None else group[subjects]
    ranks = torch.from_numpy(pd.Series(values.numpy()).rank().to_numpy(copy=True))
    return EdgeTest(subjects, ranks, [Permuter(values, others, group), Flipper(others, group)])
