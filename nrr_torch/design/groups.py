"""The groups of a design's random terms: people, families, or one within the other."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.trait import read_groups
from nrr_torch.design.formula import Formula, Variable
from nrr_torch.errors import NrrError, counted, listing

# Fewer groups than this leave too few residuals to learn how groups differ.
FEWEST_RANDOM = 11
# With less of its variance than this within groups, a function is taken not to vary there.
_LEAST_WITHIN = 0.01
_PLURALS = {
    "family": "families",
    "person": "people",
    "mouse": "mice",
    **{noun: f"{noun}s" for noun in ("subject", "participant", "patient", "animal", "rat")},
    **{noun: f"{noun}s" for noun in ("site", "centre", "center", "scanner", "litter", "pair")},
}


@dataclass(frozen=True)
class Grouping:
    """One level of groups. Each has an intercept of its own, and these slopes."""

    name: str
    codes: Tensor  # numbered from 0, int64  [subjects]
    slopes: tuple[Variable, ...]

    @property
    def count(self) -> int:
        """The number of groups."""
        return int(self.codes.max()) + 1

    def counted(self, count: int | None = None) -> str:
        """So many of these groups, or all, as a paper would say it: "12 families"."""
        count = self.count if count is None else count
        words = re.findall(r"[a-z]+", self.name.casefold())
        noun = next((noun for noun in _PLURALS if {noun, f"{noun}id"} & set(words)), None)
        if noun is None:
            return f"{counted(count, 'group')} ({self.name})"
        return f"{count:,} {noun if count == 1 else _PLURALS[noun]}"

    def is_fixed(self, functions: Tensor, fewest: int = FEWEST_RANDOM) -> bool:
        """Whether the groups get fixed intercepts, for a term with these [functions, subjects].

        They do if there are under `fewest` of them, as of sites, so long as they have no slopes and
        the term varies within them.
        """
        if self.count >= fewest or self.slopes:
            return False
        shares = [share_within(function[None], self.codes) for function in functions]
        return min(shares) >= _LEAST_WITHIN


class RandomEffects(NamedTuple):
    """The design of one level of groups."""

    group: Tensor  # numbered from 0  [subjects]
    columns: Tensor  # Z: a constant, and then the slopes' functions  [subjects, effects]


class Independence(NamedTuple):
    """Which scans are taken to be independent of each other."""

    # Outer groups that are too few to count as a sample. Each gets a fixed intercept instead.
    fixed: Grouping | None
    group: Tensor | None  # the outermost of the others  [subjects]
    random: list[RandomEffects]  # theirs, unless all that they have is one intercept

    def intercepts(self, subjects: int) -> Tensor:
        """Centred functions that span the fixed intercepts, [functions, subjects]."""
        if self.fixed is None:
            return torch.zeros(0, subjects, dtype=torch.float64)
        indicators = torch.nn.functional.one_hot(self.fixed.codes).T[1:].double()
        return indicators - indicators.mean(1, keepdim=True)


def without_own_slopes(residuals: Tensor, random: Sequence[RandomEffects]) -> Tensor:
    """Residuals [subjects, items] less each group's own slopes, to judge each scan's noise by.

    If a steep slope counted as noise, it would get less weight. Where slopes are skewed, their
    weighted mean would then not be their mean.
    """
    leverage = torch.zeros(len(residuals), 1, dtype=residuals.dtype)
    for group, columns in random:
        _intercept, *slopes = _orthonormal_within(columns, group)
        for slope in slopes:
            column = slope[:, None].to(residuals)
            coefficients = residuals.new_zeros(int(group.max()) + 1, residuals.shape[1])
            coefficients.index_add_(0, group.to(residuals.device), column * residuals)
            residuals = residuals - column * coefficients[group]
            leverage += slope[:, None].to(leverage).square()
    if not leverage.any():
        return residuals
    # About half of a scan's variance is its group's intercept, of which nothing is taken.
    share_left = 1 - leverage.clamp(max=1) / 2
    return residuals / share_left.sqrt().to(residuals)


def _orthonormal_within(columns: Tensor, group: Tensor) -> list[Tensor]:
    """Each of [subjects, columns] in turn, by Gram and Schmidt's process within every group.

    A column is 0 in a group where the earlier ones span it.
    """
    orthonormal: list[Tensor] = []
    for column in columns.T:
        for earlier in orthonormal:
            overlap = group.bincount(earlier * column)[group]
            column = column - earlier * overlap
        length = group.bincount(column.square()).sqrt()[group]
        orthonormal.append(column / length.where(length > 1e-8, torch.inf))
    return orthonormal


def share_within(functions: Tensor, group: Tensor) -> float:
    """The share of the variance of [functions, subjects] that lies within groups."""
    _, codes = group.unique(return_inverse=True)
    functions = functions.double()
    centred = functions - functions.mean(1, keepdim=True)
    within = centred - torch.stack([group_means(function, codes) for function in centred])
    share = float(within.square().sum() / centred.square().sum().clamp(min=1e-300))
    return share if share > 1e-12 else 0.0


def group_means(values: Tensor, codes: Tensor) -> Tensor:
    """Each subject's group's mean, [subjects]."""
    return (codes.bincount(values) / codes.bincount())[codes]


def varying_groups(values: Tensor, codes: Tensor) -> Tensor:
    """The numbers of the groups whose members' values differ by more than rounding."""
    rounding = 1e-12 * values.abs().max()
    off_group_mean = (values - group_means(values, codes)).abs() > rounding
    return codes[off_group_mean].unique()


def read_groupings(cohort: Cohort, formula: Formula) -> list[Grouping]:
    """A formula's levels of groups, from the outermost in. Each must lie within the one before."""
    by_name = {}
    for name in formula.groups:
        terms = [term for term in formula.random if name in term.groups]
        slopes = {slope.name: slope for term in terms for slope in term.slopes}
        by_name[name] = Grouping(name, read_groups(cohort, name), tuple(slopes.values()))
    for term in formula.random:
        for outer_name, inner_name in pairwise(term.groups):
            _check_nested(cohort, by_name[outer_name], by_name[inner_name], str(term))
    outermost_first = sorted(by_name.values(), key=lambda grouping: grouping.count)
    all_terms = " + ".join(map(str, formula.random))
    for outer, inner in pairwise(outermost_first):
        _check_nested(cohort, outer, inner, all_terms)
    return outermost_first


def _straddling(inner: Grouping, outer: Grouping) -> Tensor:
    """The numbers of the inner groups that have members in more than one outer group."""
    return varying_groups(outer.codes.double(), inner.codes)


def _check_nested(cohort: Cohort, outer: Grouping, inner: Grouping, term: str) -> None:
    """Refuse groups that are crossed, or nested the other way. `term` is as the user wrote it."""
    straddling = _straddling(inner, outer)
    if not len(straddling):
        return
    if not len(_straddling(outer, inner)):
        raise NrrError(
            f"In {term}, {outer.name} lies within {inner.name}, and the outer group comes first. "
            f"Write {inner.name}/{outer.name}."
        )
    rows = cohort.traits[torch.eq(inner.codes, straddling[0]).numpy()]
    raise NrrError(
        f"The groups in {term} are crossed, not nested: {inner.name} {rows[inner.name].iloc[0]} "
        f"is in more than one {outer.name} ({listing(rows[outer.name].unique(), 4)}). Allow for "
        f"one of them as a confound, with --adjust (adjust=). If each {outer.name} only reuses "
        f"the same labels, give every {inner.name} its own."
    )
