"""The curves of many edges, blocks and regions at once, and the data that they are drawn over."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.cohort.trait import Trait
from nrr_torch.design.contrasts import Contrast, landmarks
from nrr_torch.design.problem import Problem
from nrr_torch.results.posterior import Posterior
from nrr_torch.results.prediction import shown_interval

# More levels than this would hide each other, so only a contrast's own two are drawn.
_MOST_GROUPS = 6
_BINS = 6
# Numbers held at once.
_PIECE = 2**22


@dataclass(frozen=True, eq=False)
class Chart:
    """Curves run along a trait. For an interaction there is one at each of some values of `by`."""

    trait: Trait
    by: Trait | None = None
    sides: tuple[float, ...] = ()

    @classmethod
    def of(cls, trait: Trait, by: Trait | None = None) -> "Chart":
        if by is None:
            return cls(trait)
        sides = landmarks(by)
        return cls(trait, by, tuple((sides if by.levels else sides[[0, -1]]).tolist()))

    @classmethod
    def of_contrast(cls, contrast: Contrast) -> "Chart":
        if (by := contrast.by) and len(by.trait.levels) > _MOST_GROUPS:
            return cls(contrast.trait, by.trait, tuple(by.points.tolist()))
        return cls.of(contrast.trait, by.trait if by else None)

    @property
    def key(self) -> tuple[object, ...]:
        return self.trait.name, self.by and self.by.name, self.sides

    @property
    def labels(self) -> list[str]:
        """One for each curve."""
        if (by := self.by) is None:
            return [""]
        return [by.levels[int(x)] if by.levels else f"{by.name} {x:.4g}" for x in self.sides]

    @cached_property
    def _values(self) -> np.ndarray:
        return self.trait.values.unique().numpy()

    @property
    def discrete(self) -> bool:
        """Whether the trait has no values in between."""
        return bool(self.trait.levels) or len(self._values) <= 2

    def points(self, count: int) -> np.ndarray:
        """They span the trait, and lie closer where the subjects do."""
        if self.discrete:
            return self._values
        shares = np.linspace(0, 1, count)
        even = self._values[0] + shares * np.ptp(self._values)
        return (even + (np.quantile(self._values, shares) - even) / 3).clip(*self._values[[0, -1]])

    def given(self, count: int) -> dict[str, Tensor]:
        """The points of one curve after another."""
        points = torch.from_numpy(self.points(count))
        if self.by is None:
            return {self.trait.name: points}
        sides = torch.tensor(self.sides, dtype=torch.float64).repeat_interleave(len(points))
        return {self.trait.name: points.repeat(len(self.sides)), self.by.name: sides}

    @cached_property
    def groups(self) -> np.ndarray:
        """Each subject's curve: that of its level, or at the nearer number, or -1 for none."""
        if self.by is None:
            return np.zeros(len(self.trait.values), int)
        gaps = np.abs(self.by.values.numpy()[:, None] - self.sides)
        return np.where(gaps.min(1).astype(bool) & bool(self.by.levels), -1, gaps.argmin(1))

    @cached_property
    def bins(self) -> np.ndarray:
        """Bool [bins, subjects]. Each holds subjects of one curve who are alike in the trait."""
        x, rows = self.trait.values.numpy(), []
        for group in np.unique(self.groups[self.groups >= 0]):
            own = self.groups == group
            cuts = np.unique(x[own])
            if len(cuts) > _BINS and not self.trait.levels:
                cuts = np.quantile(x[own], np.arange(1, _BINS) / _BINS)
            place = cuts.searchsorted(x)
            rows += [own & (place == each) for each in np.unique(place[own])]
        return np.array(rows)

    @property
    def bin_places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each bin's mean trait, and its curve."""
        means = self.bins @ self.trait.values.numpy() / self.bins.sum(1)
        return means, self.groups[self.bins.argmax(1)]


def many_curves(
    posterior: Posterior,
    given: dict[str, Tensor],
    sets: sparse.csr_array,
    edges: np.ndarray,
    every: int,
) -> np.ndarray:
    """The mean, low and high on the user's scale, [sets + edges, 3, points], in one pass.

    A row of `sets` [sets, pairs] marks pairs whose mean is wanted. `edges` are single pairs.
    """
    family, (chains, each) = posterior.problem.family, posterior.shape
    draws, points = chains * len(range(0, each, every)), len(next(iter(given.values())))
    found = np.empty((sets.shape[0] + len(edges), 3, points), np.float32)
    row_of = np.full(sets.shape[1], -1)
    row_of[edges] = np.arange(sets.shape[0], len(found))
    sums, by_pair = np.zeros((sets.shape[0], points * draws), np.float32), sets.tocsc()

    def summary(rows: np.ndarray) -> np.ndarray:
        working = torch.from_numpy(rows.reshape(len(rows), points, draws)).permute(2, 0, 1)
        return np.stack(shown_interval(working, family), 1)

    size = max(1, _PIECE // (draws * points))
    for start in range(0, sets.shape[1], size):
        pairs = slice(start, min(start + size, sets.shape[1]))
        values = torch.cat(list(posterior.curves(given, pairs, every))).float()
        rows = np.ascontiguousarray(values.permute(2, 1, 0)).reshape(-1, points * draws)
        piece = by_pair[:, pairs].tocsr()
        touched = np.flatnonzero(np.diff(piece.indptr))
        sums[touched] += piece[touched] @ rows
        if (wanted := row_of[pairs] >= 0).any():
            found[row_of[pairs][wanted]] = summary(rows[wanted])
    sizes = sets.sum(1)[:, None]
    sums /= np.where(sizes > 0, sizes, np.nan)
    for start in range(0, len(sums), size):
        found[: len(sums)][start : start + size] = summary(sums[start : start + size])
    return found


def observed(
    problem: Problem, members: sparse.csr_array, bins: np.ndarray, subjects: np.ndarray, first: int
) -> tuple[np.ndarray, np.ndarray]:
    """The data of each row of `members` [items, pairs], on the user's scale and NaN if unobserved.

    Returns:
        Its mean in each of `bins` [bins, subjects], as [items, bins]. And for the `first` items,
        the values of some `subjects`, [first, subjects].
    """
    cohort, family, sizes = problem.cohort, problem.family, members.sum(1)[:, None]
    totals, counts = np.zeros((2, members.shape[0], len(bins)))
    size, own = max(1, _PIECE // members.shape[1]), []
    for start in range(0, len(cohort), size):
        some = slice(start, start + size)
        edges = family.working(to_pairs(cohort.networks[some], cohort.directed)).numpy()
        edges = np.ascontiguousarray(edges.T)
        unseen = np.isnan(edges)
        seen = members @ (~unseen).astype(np.float32) if unseen.any() else sizes
        sums = members @ np.where(unseen, 0, edges)
        means, there = sums / seen.clip(1), np.broadcast_to(seen > 0, sums.shape)
        inside = bins[:, some].T.astype(np.float32)
        totals += means @ inside
        counts += there @ inside
        kept = subjects[(subjects >= start) & (subjects < start + size)] - start
        own.append(np.where(there[:first, kept], means[:first, kept], np.nan))
    means = np.where(counts > 0, totals / counts.clip(1), np.nan)
    binned, dots = (family.shown(torch.from_numpy(x)).numpy() for x in (means, np.hstack(own)))
    return binned, dots
