"""Fits with the trait shuffled among the subjects, in which every finding is false."""

from copy import copy

import numpy as np
import pandas as pd
import torch

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.cohort.trait import read_trait
from nrr_torch.design.build import make_design
from nrr_torch.design.groups import varying_groups
from nrr_torch.design.problem import Problem
from nrr_torch.errors import NrrError
from nrr_torch.estimates.algebra import span
from nrr_torch.estimates.ordinary import least_squares
from nrr_torch.models import model_of
from nrr_torch.permutation.exchangeability import Flipper, Permuter
from nrr_torch.results.analysis import BLOCKS, EDGES, Analysis
from nrr_torch.results.findings import FDR

_ATTEMPTS = 50


def shuffle_traits(problem: Problem, number: int) -> Cohort:
    """A cohort in which no term of interest has an effect."""
    rng = np.random.default_rng([problem.settings.seed, number, *b"shuffle"])
    formula = problem.settings.parsed
    derived = any(len(term) > 1 or term[0].part for term in formula.terms)
    if not derived and not formula.beyond_one_intercept:
        return _permuted(problem, rng)
    if problem.family.standardised:
        return _flipped(problem, rng)
    # Binary edges and counts have no residuals to flip, and a permutation may empty a cell.
    for _ in range(_ATTEMPTS):
        try:
            make_design(
                cohort := _permuted(problem, rng), problem.settings, model_of(problem).coding
            )
        except NrrError as error:
            fault = error
        else:
            return cohort
    raise NrrError(f"No shuffle of the traits could be fitted. In the last: {fault}")


def _permuted(problem: Problem, rng: np.random.Generator) -> Cohort:
    """It shares the networks. Each column of interest is permuted afresh: among the largest groups
    that each have one value of it, or else among the smallest and within each.
    """
    settings, design, shuffled = problem.settings, problem.design, copy(problem.cohort)
    shuffled.traits = table = problem.cohort.traits.copy()
    confounds, codes = design.others(*settings.traits), [x.codes for x in problem.groupings]
    for name in dict.fromkeys(x.column for term in settings.parsed.terms for x in term):
        if name not in settings.adjust:
            trait = design.by_name.get(name) or read_trait(problem.cohort, name)
            whole = [x for x in codes if not len(varying_groups(trait.values, x))]
            group = next(iter(whole or codes[-1:]), None)
            permuter = Permuter(trait.values, confounds, group, bool(trait.levels))
            table[name] = table[name].array[permuter.orders(rng, 1)[0]]
    return shuffled


def _flipped(problem: Problem, rng: np.random.Generator) -> Cohort:
    """Freedman and Lane's scheme: what the confounds leave of the networks changes sign, in whole
    groups. That keeps the design's cells, and each group's own intercept and slopes.
    """
    confounds, flipped = problem.design.others(*problem.settings.traits), copy(problem.cohort)
    edges, ones = problem.family.working(problem.edges()), confounds.new_ones(len(flipped))
    rest = least_squares(edges, span(torch.cat([ones[None], confounds]).T)).residuals
    signs = torch.from_numpy(Flipper(confounds, problem.layout.group).signs(rng, 1)).float()
    edges = problem.family.shown(edges.addcmul_(rest, signs.T - 1))
    flipped.networks = to_matrices(edges, 0, flipped.directed)
    return flipped


def count_findings(analysis: Analysis) -> dict[str, int]:
    """What `trends` and `blocks` would mark, without the cost of their permutation tests."""
    edges, blocks = (
        pd.concat([analysis.tables.findings(each, kind, FDR) for each in analysis.contrasts])
        for kind in (EDGES, BLOCKS)
    )
    return {
        "edges": len(edges),
        "edges_found": int(edges["found"].sum()),
        "blocks": len(blocks),
        "blocks_found": int(blocks["found"].sum()),
        "blocks_covering_zero": int(((blocks["low"] <= 0) & (blocks["high"] >= 0)).sum()),
    }
