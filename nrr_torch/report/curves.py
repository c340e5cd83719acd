"""The curves of many edges, blocks and regions at once, and the data that they are drawn over."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.cohort.trait import Trait
from nrr_torch.design.contrasts import Contrast, landmarks
from nrr_torch.design.families import Family
from nrr_torch.design.groups import share_within
from nrr_torch.design.problem import Problem
from nrr_torch.results.posterior import Posterior
from nrr_torch.results.prediction import shown_interval

# More curves than this would hide each other, so only a contrast's own two are drawn.
_MOST_CURVES = 6
_BINS = 6
# A group with more scans than this is a site or the like, whose scans are not joined.
_MOST_JOINED = 12
# Numbers held at once.
_PIECE = 2**22


class ChartKey(NamedTuple):
    """What two charts share if they are the same."""

    trait: str
    by: str | None
    by_values: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Chart:
    """The layout of a figure of curves along a trait.

    There is one curve, or for an interaction one at each of some values of a second trait, `by`.
    """

    trait: Trait
    by: Trait | None = None
    by_values: tuple[float, ...] = ()
    person: np.ndarray | None = None  # whose each scan is, in a plot of change  [subjects]

    def of_change(self, problem: Problem) -> "Chart":
        """The same, as a plot of change if the trait varies mostly within people."""
        if not problem.groupings:
            return self
        person = problem.groupings[-1].codes
        is_few_scans = person.bincount().float().median() <= _MOST_JOINED
        is_change = share_within(self.trait.values[None], person) > 0.5
        return replace(self, person=person.numpy()) if is_few_scans and is_change else self

    @classmethod
    def of(cls, trait: Trait, by: Trait | None = None) -> "Chart":
        """With a curve at each level of `by`, or at its 10th and 90th percentiles."""
        if by is None:
            return cls(trait)
        values = landmarks(by) if by.levels else landmarks(by)[[0, -1]]
        return cls(trait, by, tuple(values.tolist()))

    @classmethod
    def of_contrast(cls, contrast: Contrast) -> "Chart":
        by = contrast.by
        if by is None:
            return cls(contrast.trait)
        if len(by.trait.levels) > _MOST_CURVES:
            return cls(contrast.trait, by.trait, tuple(by.points.tolist()))
        return cls.of(contrast.trait, by.trait)

    @property
    def key(self) -> ChartKey:
        return ChartKey(self.trait.name, self.by.name if self.by else None, self.by_values)

    @property
    def labels(self) -> list[str]:
        """Each curve's label."""
        if self.by is None:
            return [""]
        if self.by.levels:
            return [self.by.levels[int(value)] for value in self.by_values]
        return [f"{self.by.name} {value:.4g}" for value in self.by_values]

    @cached_property
    def _distinct_values(self) -> np.ndarray:
        return self.trait.values.unique().numpy()

    @property
    def discrete(self) -> bool:
        """Whether the trait has no values in between: it has levels, or only two values."""
        return bool(self.trait.levels) or len(self._distinct_values) <= 2

    def points(self, count: int) -> np.ndarray:
        """Where a curve is worked out. They span the trait, and lie closer where subjects do."""
        values = self._distinct_values
        if self.discrete:
            return values
        shares = np.linspace(0, 1, count)
        even_steps = values[0] + shares * np.ptp(values)
        quantiles = np.quantile(values, shares)
        return (even_steps + (quantiles - even_steps) / 3).clip(values[0], values[-1])

    def given(self, count: int) -> dict[str, Tensor]:
        """The traits' values at the `points` of one curve after another."""
        points = torch.from_numpy(self.points(count))
        if self.by is None:
            return {self.trait.name: points}
        by_values = torch.tensor(self.by_values, dtype=torch.float64)
        return {
            self.trait.name: points.repeat(len(by_values)),
            self.by.name: by_values.repeat_interleave(len(points)),
        }

    @cached_property
    def curve_of_subject(self) -> np.ndarray:
        """Each subject's curve, or -1 for none. One who was scanned once shows no change."""
        if self.person is None:
            return self._nearest_curve()
        return np.where(np.bincount(self.person)[self.person] > 1, self._nearest_curve(), -1)

    def _nearest_curve(self) -> np.ndarray:
        """That of each subject's level, or at the nearer number, or -1 for none."""
        if self.by is None:
            return np.zeros(len(self.trait.values), int)
        distances = np.abs(self.by.values.numpy()[:, None] - self.by_values)  # [subjects, curves]
        nearest = distances.argmin(1)
        return np.where(distances.min(1) == 0, nearest, -1) if self.by.levels else nearest

    @cached_property
    def bins(self) -> np.ndarray:
        """Bool [bins, subjects]. Each holds subjects of one curve who are alike in the trait."""
        values = self.trait.values.numpy()
        curves = self.curve_of_subject
        bins = []
        for curve in np.unique(curves[curves >= 0]):
            on_curve = curves == curve
            cuts = np.unique(values[on_curve])
            if len(cuts) > _BINS and not self.trait.levels:
                cuts = np.quantile(values[on_curve], np.arange(1, _BINS) / _BINS)
            bin_of_subject = cuts.searchsorted(values)
            for number in np.unique(bin_of_subject[on_curve]):
                bins.append(on_curve & (bin_of_subject == number))
        return np.array(bins)

    @property
    def bin_centres(self) -> np.ndarray:
        """The mean of the trait in each bin."""
        return self.bins @ self.trait.values.numpy() / self.bins.sum(1)

    @property
    def curve_of_bin(self) -> np.ndarray:
        first_subjects = self.bins.argmax(1)
        return self.curve_of_subject[first_subjects]


def many_curves(
    posterior: Posterior,
    given: dict[str, Tensor],
    sets: sparse.csr_array,
    edges: np.ndarray,
    every: int,
) -> np.ndarray:
    """The curves of some sets of pairs and of some single pairs, from one pass over the draws.

    Args:
        given: the traits' values at each point.
        sets: 1 for the pairs whose mean is wanted, [sets, pairs].
        edges: the single pairs, by position.
        every: one draw in so many is used.

    Returns:
        The mean, low and high on the user's scale, [sets + edges, 3, points].
    """
    family = posterior.problem.family
    set_count, pair_count = sets.shape
    points = len(next(iter(given.values())))
    draws = draws_used(posterior, every)
    at_once = max(1, _PIECE // (draws * points))

    curves = np.empty((set_count + len(edges), 3, points), np.float32)
    row_of_pair = np.full(pair_count, -1)
    row_of_pair[edges] = np.arange(set_count, len(curves))
    set_sums = np.zeros((set_count, points * draws), np.float32)
    sets_by_pair = sets.tocsc()
    for start in range(0, pair_count, at_once):
        pairs = slice(start, min(start + at_once, pair_count))
        expected = torch.cat(list(posterior.curves(given, pairs, every))).float()
        by_pair = np.ascontiguousarray(expected.permute(2, 1, 0)).reshape(-1, points * draws)

        members = sets_by_pair[:, pairs].tocsr()
        sets_reached = np.flatnonzero(np.diff(members.indptr))
        set_sums[sets_reached] += members[sets_reached] @ by_pair
        rows = row_of_pair[pairs]
        wanted = rows >= 0
        if wanted.any():
            curves[rows[wanted]] = _intervals(by_pair[wanted], points, family)

    sizes = sets.sum(1)[:, None]
    set_means = np.divide(set_sums, np.where(sizes > 0, sizes, np.nan), out=set_sums)
    for start in range(0, set_count, at_once):
        batch = slice(start, min(start + at_once, set_count))
        curves[batch] = _intervals(set_means[batch], points, family)
    return curves


def draws_used(posterior: Posterior, every: int) -> int:
    """How many draws there are in all, if each chain gives one in `every`."""
    chains, draws = posterior.shape
    return chains * len(range(0, draws, every))


def _intervals(draws: np.ndarray, points: int, family: Family) -> np.ndarray:
    """The mean, low and high [items, 3, points], from draws [items, points * draws]."""
    working = torch.from_numpy(draws.reshape(len(draws), points, -1)).permute(2, 0, 1)
    return np.stack(shown_interval(working, family), 1)


class Observed(NamedTuple):
    """The data under some items' curves, on the user's scale. NaN is not observed."""

    bin_means: np.ndarray  # [items, bins]
    dots: np.ndarray  # single subjects' values  [dotted items, dotted subjects]


def observed(
    problem: Problem,
    members: sparse.csr_array,
    bins: np.ndarray,
    dotted_subjects: np.ndarray,
    dotted_items: int,
) -> Observed:
    """The subjects' own values of some items, each of which is the mean of some pairs.

    Args:
        members: 1 for each item's pairs, [items, pairs].
        bins: bool [bins, subjects].
        dotted_subjects: those whose single values are wanted, by position and in order.
        dotted_items: for how many of the first items they are wanted.
    """
    items, pairs = members.shape
    totals = np.zeros((items, len(bins)))
    counts = np.zeros((items, len(bins)))
    dots = []
    at_once = max(1, _PIECE // pairs)
    for start in range(0, len(problem.cohort), at_once):
        batch = slice(start, start + at_once)
        means, seen = _subject_means(problem, members, batch)
        in_bins = bins[:, batch].T.astype(np.float32)
        totals += means @ in_bins
        counts += seen @ in_bins
        in_batch = (dotted_subjects >= batch.start) & (dotted_subjects < batch.stop)
        dotted = np.s_[:dotted_items, dotted_subjects[in_batch] - start]
        dots.append(np.where(seen[dotted], means[dotted], np.nan))

    bin_means = np.where(counts > 0, totals / counts.clip(1), np.nan)
    return Observed(
        bin_means=problem.family.shown(torch.from_numpy(bin_means)).numpy(),
        dots=problem.family.shown(torch.from_numpy(np.hstack(dots))).numpy(),
    )


def _subject_means(
    problem: Problem, members: sparse.csr_array, subjects: slice
) -> tuple[np.ndarray, np.ndarray]:
    """Each item's mean over its observed pairs, and whether it has any, both [items, subjects].

    The mean is on the working scale, and is 0 where there are none.
    """
    cohort = problem.cohort
    edges = problem.family.working(to_pairs(cohort.networks[subjects], cohort.directed)).numpy()
    edges = np.ascontiguousarray(edges.T)  # [pairs, subjects]
    unseen = np.isnan(edges)
    sums = members @ np.where(unseen, 0, edges)
    counts = members @ (~unseen).astype(np.float32) if unseen.any() else members.sum(1)[:, None]
    return sums / counts.clip(1), np.broadcast_to(counts > 0, sums.shape)
