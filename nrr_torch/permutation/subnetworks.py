"""The network-based statistic (Zalesky, Fornito and Bullmore, 2010).

Edges whose t passes a threshold are joined into components, and each is judged by its number of
edges, against the largest under Freedman and Lane's rearrangements of the residuals.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.pairs import pair_ends
from nrr_torch.design.groups import share_within
from nrr_torch.permutation.hypothesis import Hypothesis
from nrr_torch.permutation.residuals import PIECE, regress_out, span
from nrr_torch.permutation.units import Scheme, Units

# Edges in all the subjects together, beyond which fewer permutations are drawn.
_MANY_EDGES = 500_000
# Permutations and pairs in one product.
_BATCH, _WIDTH = 128, 512


def subnetwork_permutations(subjects: int, pairs: int) -> int:
    """How many permutations the test draws."""
    return 4999 if subjects * pairs <= _MANY_EDGES else 999


class Graph(NamedTuple):
    """How edges are joined. Directed ones join whichever way they run."""

    regions: int
    directed: bool
    together: bool  # rising and falling edges may share a component

    def _labels(self, t: Tensor, bars: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each entry of [draws, pairs] that passes: its pair, its graph, and its component.

        Each draw has two graphs. The falling edges are in the second, unless `together`.
        """
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        draw, pair = np.nonzero((t.abs() > bars).numpy())
        graph = 2 * draw + (t.numpy()[draw, pair] < 0) * (not self.together)
        ends = pair_ends(self.regions, directed=self.directed)
        source, target = (graph * self.regions + end.numpy()[pair] for end in ends)
        size = 2 * len(t) * self.regions
        joined = coo_array((np.ones(len(pair), bool), (source, target)), (size, size))
        return pair, graph, connected_components(joined, directed=False)[1][source]

    def components(self, t: Tensor, bars: Tensor) -> np.ndarray:
        """Each pair's component, counted from 1 with the largest first, or 0."""
        pair, _, labels = self._labels(t[None], bars)
        _, which, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        numbers = np.zeros(len(t), np.int64)
        numbers[pair] = 1 + np.argsort(-sizes, kind="stable").argsort()[which]
        return numbers

    def largest(self, t: Tensor, bars: Tensor) -> np.ndarray:
        """The extent of each draw's largest rising and falling components, [draws, 2]."""
        _, graph, labels = self._labels(t, bars)
        extents = np.zeros(2 * len(t), np.int64)
        np.maximum.at(extents, graph, np.bincount(labels)[labels])
        return extents.reshape(-1, 2)


class FreedmanLane:
    """Each edge's least-squares `t` for a hypothesis of one function, and its null distribution.

    An edge that some subjects lack is freed of the other terms among those who have it, and only
    they count in its degrees of `freedom` and in the trait's spread. `t` is NaN for an edge that
    has no residual, or in whose subjects the trait does not vary.
    """

    def __init__(
        self, edges: Tensor, hypothesis: Hypothesis, permutations: int | None = None
    ) -> None:
        trait, _, others, categories, group, flips, _ = hypothesis
        self._permutations = permutations or subnetwork_permutations(*edges.shape)
        within = 0.0 if group is None else share_within(trait, group)
        self._units = units = Units(edges, others, categories, group, within, flips)
        self._basis = basis = span(units.design)
        rest = regress_out(units.edges, basis, basis.new_ones(len(basis)))
        self._rest = rest.div_(rest.norm(dim=0).clamp(min=1e-30))
        del units.edges

        self._seen, self._counts = None, torch.full(rest.shape[1:], len(rest))
        if (missing := edges.isnan()).any():
            self._seen = units.rows((~missing).float()) > 0 if units.averaged else ~missing
            self._counts = torch.cat([x.sum(0) for x in self._seen.split(_WIDTH, 1)])
        # An edge that is unobserved in some groups does not lose the freedom of their means.
        absorbed = units.absorbed * self._counts // len(rest)
        self.freedom = self._counts - basis.shape[1] - 1 - absorbed

        whole = units.rows(trait.T).T / trait.norm()
        self._predicted = whole @ basis @ basis.T
        own = whole - self._predicted
        self._own = own / own.norm() if own.norm() > 1e-5 else own * 0
        t = self._t(self._own[None])[0]
        self.t = t.where((rest.norm(dim=0) > 0) & (self.freedom > 0) & t.isfinite(), torch.nan)

    def _t(self, designs: Tensor) -> Tensor:
        """[draws, pairs], for orthonormal [functions, draws, rows] with the trait's first."""
        t, rows = designs.new_empty(designs.shape[1], self._rest.shape[1]), designs.flatten(0, 1)
        trait = designs[0]
        for start in range(0, t.shape[1], _WIDTH):
            some = slice(start, start + _WIDTH)
            along = (rows @ self._rest[:, some].to(rows)).unflatten(0, designs.shape[:2])
            if self._seen is not None and not (seen := self._seen[:, some]).all():
                seen = seen.to(rows)
                spread = trait.square() @ seen - (trait @ seen).square() / self._counts[some]
                along[0] /= spread.where(spread > 1e-6, torch.nan).sqrt()
            t[:, some] = along[0]
            left = (1 - along.square_().sum(0)).clamp_(min=1e-7)
            t[:, some] *= left.div_(self.freedom[some]).rsqrt_()
        return t

    def largest(self, graph: Graph, bars: Tensor, seed: int) -> np.ndarray:
        """`Graph.largest` in each rearrangement, [schemes, draws, 2]."""
        rng = np.random.default_rng([seed, *b"subnetworks"])
        schemes = self._units.schemes(self._predicted)
        return np.stack([self._largest(graph, bars, scheme, rng) for scheme in schemes])

    def _largest(
        self, graph: Graph, bars: Tensor, scheme: Scheme, rng: np.random.Generator
    ) -> np.ndarray:
        """Rearranging the whole design is the same as rearranging the residuals, and cheaper."""
        draws = scheme.draw(rng, self._permutations)[1:]
        # What no permutation moves, such as a site's indicator, explains none of the residuals.
        moves = scheme.apply(self._basis.T, draws[:32]) - self._basis.T[:, None]
        sizes, directions = torch.linalg.eigh(moves.flatten(1) @ moves.flatten(1).T)
        design = torch.cat([self._own, (self._basis @ directions[:, sizes > 1e-8]).T]).float()
        bars = bars.where(~self.t.isnan(), torch.inf).float()
        batch = max(1, min(_BATCH, 8 * PIECE // max(len(bars), design.numel())))
        each = (self._t(scheme.apply(design, some)) for some in draws.split(batch))
        return np.concatenate([graph.largest(t, bars) for t in each])
