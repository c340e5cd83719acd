"""Telling of a design whose tests could never pass, since it has too few rearrangements."""

import shlex

import numpy as np
import torch

from nrr_torch.design.groups import share_within
from nrr_torch.design.problem import Problem
from nrr_torch.errors import NrrError, warn
from nrr_torch.estimates.algebra import orthonormal, span
from nrr_torch.permutation.hypothesis import Hypothesis, of_term
from nrr_torch.permutation.units import Units

# More units than this have thousands of rearrangements.
_MANY_UNITS = 24
_DRAWS = 20_000
_FIT_MORE = "Two levels need at least four each, and a number six. Fit more, or adjust for less."


def least_p(test: Hypothesis) -> float:
    """The share of the rearrangements that leave the term as it is, which no p can be below."""
    subjects = test.functions.shape[1]
    independent = subjects if test.group is None else len(test.group.unique())
    if independent > _MANY_UNITS:
        return 0.0
    within = 0.0 if test.group is None else share_within(test.functions, test.group)
    any_edge = torch.from_numpy(np.random.default_rng(0).normal(size=(subjects, 1))).float()
    units = Units(any_edge, test.others, test.categories, test.group, within, test.flips)

    basis = span(units.design)
    straight = test.functions[: test.curve] if test.curve else test.functions
    functions = units.rows(straight.T).T
    predicted = functions @ basis @ basis.T
    adjusted = orthonormal(functions - predicted)
    adjusted = adjusted[adjusted.any(1)]

    count = _DRAWS * _MANY_UNITS // max(subjects, _MANY_UNITS)
    shares = []
    for scheme in units.schemes(predicted):
        draws = scheme.draw(np.random.default_rng(0), count)
        overlap = (scheme.apply(adjusted, draws) @ adjusted.T).square().sum((0, 2))
        same_span = overlap > len(adjusted) - 1e-6
        shares.append(float(same_span.double().mean()))
    return max(shares)


def check_testable(problem: Problem, rate: float) -> None:
    """Refuse a term that rests on too few groups to pass at this rate: there is a better design.

    Too few networks are only warned of. The gate withholds their findings, and their estimates are
    the best that can be had.
    """
    for term in problem.design.of_interest:
        test = of_term(problem, term.name)
        least = least_p(test)
        if least <= rate:
            continue
        grouping = next((level for level in problem.groupings if level.codes is test.group), None)
        fault = f"No effect of {term.name} could be shown, however large: it rests on too few"
        bound = f"so its p-value cannot be below about {least:.2f}"
        if grouping is None:
            warn(f"{fault} of the {len(problem.cohort)} networks, {bound}. {_FIT_MORE}")
            continue
        way_out = _FIT_MORE
        if share_within(test.functions, grouping.codes):
            way_out = (
                f"To ask about these groups alone, take {grouping.name} out of the random terms, "
                f"and give --adjust {shlex.quote(grouping.name)} (adjust={grouping.name!r})."
            )
        raise NrrError(f"{fault} groups, {grouping.count} by {grouping.name}, {bound}. {way_out}")
