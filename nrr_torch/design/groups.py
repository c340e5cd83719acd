"""The groups of a design's random terms: people, families, or one within the other."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.trait import read_groups
from nrr_torch.design.formula import Formula, Variable
from nrr_torch.errors import NrrError, listing

# Fewer groups than this leave too few residuals to learn how groups differ.
FEWEST_RANDOM = 11
# With less of its variance than this within groups, a function is taken not to vary there.
_LEAST_WITHIN = 0.01


@dataclass(frozen=True)
class Grouping:
    """One level of groups. Each has an intercept of its own, and these slopes."""

    name: str
    codes: Tensor  # numbered from 0, int64  [subjects]
    slopes: tuple[Variable, ...]

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def is_fixed(self, functions: Tensor, fewest: int = FEWEST_RANDOM) -> bool:
        """Whether the groups get fixed intercepts, for a term with these [functions, subjects].

        They do if there are under `fewest` of them, as of sites, so long as they have no slopes and
        the term varies within them.
        """
        if self.count >= fewest or self.slopes:
            return False
        return min(share_within(row[None], self.codes) for row in functions) >= _LEAST_WITHIN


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
    """Residuals [subjects, items] from which to judge how noisy each scan is.

    If a steep slope counted as noise, it would get less weight. Where slopes are skewed, their
    weighted mean would then not be their mean.
    """
    taken = residuals.new_zeros(len(residuals), 1)
    for group, columns in random:
        done: list[Tensor] = []
        for column in columns.T:
            for earlier in done:
                column = column - earlier * group.bincount(earlier * column)[group]
            length = group.bincount(column.square()).sqrt()[group]
            done.append(column / length.where(length > 1e-8, torch.inf))
        for slope in (each[:, None].to(residuals) for each in done[1:]):
            sums = residuals.new_zeros(int(group.max()) + 1, residuals.shape[1])
            residuals = residuals - slope * sums.index_add_(0, group, slope * residuals)[group]
            taken += slope.square()
    # About half of a scan's variance is its group's intercept, of which nothing is taken.
    return residuals / (1 - taken.clamp(max=1) / 2).sqrt() if taken.any() else residuals


def share_within(functions: Tensor, group: Tensor) -> float:
    """The share of the variance of [functions, subjects] that lies within groups."""
    group = group.unique(return_inverse=True)[1]
    values = functions.double() - functions.double().mean(1, keepdim=True)
    inside = values - torch.stack([group_means(row, group) for row in values])
    share = float(inside.square().sum() / values.square().sum().clamp(min=1e-300))
    return share if share > 1e-12 else 0.0


def group_means(values: Tensor, codes: Tensor) -> Tensor:
    """Each subject's group's mean, [subjects]."""
    return (codes.bincount(values) / codes.bincount())[codes]


def varying_groups(values: Tensor, codes: Tensor) -> Tensor:
    """The numbers of the groups whose members' values differ by more than rounding."""
    apart = (values - group_means(values, codes)).abs() > 1e-12 * values.abs().max()
    return codes[apart].unique()


def read_groupings(cohort: Cohort, formula: Formula) -> list[Grouping]:
    """From the outermost in. Each lies within the one before."""
    found = {}
    for name in formula.groups:
        slopes = {x.name: x for term in formula.random if name in term.groups for x in term.slopes}
        found[name] = Grouping(name, read_groups(cohort, name), tuple(slopes.values()))
    for term in formula.random:
        for outer, inner in pairwise(term.groups):
            _check_nested(cohort, found[outer], found[inner], str(term))
    ordered = sorted(found.values(), key=lambda each: each.count)
    for pair in pairwise(ordered):
        _check_nested(cohort, *pair, " + ".join(map(str, formula.random)))
    return ordered


def _check_nested(cohort: Cohort, outer: Grouping, inner: Grouping, term: str) -> None:
    if not len(shared := varying_groups(outer.codes.double(), inner.codes)):
        return
    if not len(varying_groups(inner.codes.double(), outer.codes)):
        raise NrrError(
            f"In {term}, {outer.name} lies within {inner.name}, and the outer group comes first. "
            f"Write {inner.name}/{outer.name}."
        )
    rows = cohort.traits[torch.eq(inner.codes, shared[0]).numpy()]
    raise NrrError(
        f"The groups in {term} are crossed, not nested: {inner.name} {rows[inner.name].iloc[0]} "
        f"is in more than one {outer.name} ({listing(rows[outer.name].unique(), 4)}). Allow for "
        f"one of them as a confound, with --adjust (adjust=). If each {outer.name} only reuses "
        f"the same labels, give every {inner.name} its own."
    )
