"""Fits with the trait shuffled among the subjects, in which every finding is false."""

from copy import copy

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.cohort.trait import read_trait
from nrr_torch.design.build import make_design
from nrr_torch.design.groups import varying_groups
from nrr_torch.design.problem import Problem
from nrr_torch.errors import NrrError
from nrr_torch.estimates.algebra import span, with_intercept
from nrr_torch.estimates.ordinary import least_squares
from nrr_torch.models import model_of
from nrr_torch.permutation.exchangeability import Flipper, Permuter
from nrr_torch.results.analysis import BLOCKS, EDGES, Analysis
from nrr_torch.results.findings import FDR, analysed

_ATTEMPTS = 50


def shuffle_traits(problem: Problem, number: int) -> Cohort:
    """A cohort in which no term of interest has an effect. Each `number` gives another."""
    rng = np.random.default_rng([problem.settings.seed, number, *b"shuffle"])
    formula = problem.settings.parsed
    # An interaction has several variables, and within(x) or between(x) is a part of one.
    only_plain_traits = all(len(term) == 1 and not term[0].part for term in formula.terms)
    if only_plain_traits and not formula.beyond_one_intercept:
        return _permuted(problem, rng)
    if problem.family.standardised:
        return _flipped(problem, rng)
    # Binary edges and counts have no residuals to flip, and a permutation may empty a cell.
    for _ in range(_ATTEMPTS):
        try:
            cohort = _permuted(problem, rng)
            make_design(cohort, problem.settings, model_of(problem).coding)
        except NrrError as error:
            fault = error
        else:
            return cohort
    raise NrrError(f"No shuffle of the traits could be fitted. In the last: {fault}")


def _permuted(problem: Problem, rng: np.random.Generator) -> Cohort:
    """The cohort with each column of interest permuted afresh. It shares the networks."""
    settings = problem.settings
    confounds = problem.design.others(*settings.traits)
    columns = dict.fromkeys(variable.column for term in settings.parsed.terms for variable in term)
    table = problem.cohort.traits.copy()
    for name in columns:
        if name in settings.adjust:
            continue
        trait = problem.design.by_name.get(name) or read_trait(problem.cohort, name)
        group = _groups_to_permute(problem, trait.values)
        permuter = Permuter(trait.values, confounds, group, bool(trait.levels))
        order = permuter.orders(rng, 1)[0]
        table[name] = table[name].array[order]
    shuffled = copy(problem.cohort)
    shuffled.traits = table
    return shuffled


def _groups_to_permute(problem: Problem, values: Tensor) -> Tensor | None:
    """Each subject's group, in the grouping that a trait's permutations must respect.

    That is the largest groups that each have one value of the trait. If there are none, it is the
    smallest, and the trait is permuted both among and within them.
    """
    for grouping in problem.groupings:
        if len(varying_groups(values, grouping.codes)) == 0:
            return grouping.codes
    return problem.groupings[-1].codes if problem.groupings else None


def _flipped(problem: Problem, rng: np.random.Generator) -> Cohort:
    """The cohort with its networks changed by Freedman and Lane's scheme.

    What the confounds leave of the networks changes sign at random, in whole groups. That keeps
    the design's cells, and each group's own intercept and slopes.
    """
    confounds = problem.design.others(*problem.settings.traits)  # [functions, subjects]
    edges = problem.family.working(problem.edges())  # [subjects, pairs]
    residuals = least_squares(edges, span(with_intercept(confounds))).residuals
    flipper = Flipper(confounds, problem.layout.group)
    signs = torch.from_numpy(flipper.signs(rng, 1)).float().T  # [subjects, 1]
    # fitted + sign * residual = edge + (sign - 1) * residual
    edges.addcmul_(residuals, signs - 1)
    edges = problem.family.shown(edges)
    flipped = copy(problem.cohort)
    flipped.networks = to_matrices(edges, 0, flipped.directed)
    return flipped


def count_findings(analysis: Analysis) -> dict[str, int]:
    """Count what `trends` and `blocks` would mark, without the cost of their permutation tests."""
    findings = analysis.tables.findings
    edges = pd.concat([findings(contrast, EDGES, FDR) for contrast in analysis.contrasts])
    blocks = pd.concat([findings(contrast, BLOCKS, FDR) for contrast in analysis.contrasts])
    covers_zero = (blocks["low"] <= 0) & (blocks["high"] >= 0)
    return {
        "edges": analysed(edges),
        "edges_found": int(edges["found"].sum()),
        "blocks": analysed(blocks),
        "blocks_found": int(blocks["found"].sum()),
        "blocks_covering_zero": int(covers_zero.sum()),
    }
