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
from nrr_torch.estimates.algebra import HOST, PIECE, product, span
from nrr_torch.estimates.ordinary import least_squares
from nrr_torch.permutation.hypothesis import Hypothesis
from nrr_torch.permutation.leverage import as_if_flipped, noisiest_profile, unseen_inflation
from nrr_torch.permutation.units import Scheme, Units

# Edges in all the subjects together, beyond which fewer permutations are drawn.
_MANY_EDGES = 500_000
# Permutations and pairs in one product.
_BATCH = 128
_WIDTH = 512
# A trait x of length 1 rests on 1 / sum x^4 rows. With fewer than about the usual threshold's
# square, a flip reaches it only by leaving them all alone, and then falls short of the observed t.
_FEW_ROWS = 10


def subnetwork_permutations(subjects: int, pairs: int) -> int:
    """How many permutations the test draws."""
    return 4999 if subjects * pairs <= _MANY_EDGES else 999


class _Passing(NamedTuple):
    """The entries of [draws, pairs] that pass their bars."""

    pair: np.ndarray
    graph: np.ndarray  # each draw has two. The falling edges are in the second, unless `together`.
    component: np.ndarray


class Graph(NamedTuple):
    """How edges are joined. Directed ones join whichever way they run."""

    regions: int
    directed: bool
    together: bool  # rising and falling edges may share a component

    def _passing(self, t: Tensor, bars: Tensor) -> _Passing:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        places = (t.abs() > bars.to(t.device)).nonzero(as_tuple=True)
        draw, pair = (index.cpu().numpy() for index in places)
        graph = 2 * draw
        if not self.together:
            graph += (t[places] < 0).cpu().numpy()
        # All the graphs are laid side by side in one.
        ends = pair_ends(self.regions, directed=self.directed)
        source, target = (graph * self.regions + end.numpy()[pair] for end in ends)
        nodes = 2 * len(t) * self.regions
        adjacency = coo_array((np.ones(len(pair), bool), (source, target)), (nodes, nodes))
        _, component_of_node = connected_components(adjacency, directed=False)
        return _Passing(pair, graph, component_of_node[source])

    def components(self, t: Tensor, bars: Tensor) -> np.ndarray:
        """Each pair's component, counted from 1 with the largest first, or 0."""
        passing = self._passing(t[None], bars)
        _, component, sizes = np.unique(passing.component, return_inverse=True, return_counts=True)
        rank_by_size = np.argsort(-sizes, kind="stable").argsort()
        numbers = np.zeros(len(t), np.int64)
        numbers[passing.pair] = 1 + rank_by_size[component]
        return numbers

    def largest(self, t: Tensor, bars: Tensor) -> np.ndarray:
        """The extent of each draw's largest rising and falling components, [draws, 2]."""
        passing = self._passing(t, bars)
        extents = np.bincount(passing.component)[passing.component]
        largest = np.zeros(2 * len(t), np.int64)
        np.maximum.at(largest, passing.graph, extents)
        return largest.reshape(-1, 2)


class FreedmanLane:
    """Each edge's least-squares `t` for a hypothesis of one function, and its null distribution.

    An edge that some subjects lack is freed of the other terms among those who have it, and only
    they count in its degrees of `freedom` and in the trait's spread. `t` is NaN for an edge that
    has no residual, or in whose subjects the trait does not vary.
    """

    def __init__(
        self,
        edges: Tensor,
        hypothesis: Hypothesis,
        permutations: int | None = None,
        device: torch.device = HOST,
    ) -> None:
        self._device = device
        trait = hypothesis.functions
        group = hypothesis.group
        self._permutations = permutations or subnetwork_permutations(*edges.shape)
        within = 0.0 if group is None else share_within(trait, group)
        units = Units(
            edges, hypothesis.others, hypothesis.categories, group, within, hypothesis.flips
        )
        self._units = units
        self._basis = span(units.design)
        residuals = least_squares(units.edges, self._basis, device=device).residuals
        self._residuals = residuals.div_(residuals.norm(dim=0).clamp(min=1e-30))
        missing = units.edges.isnan()
        del units.edges

        rows, pairs = residuals.shape
        self._seen = None  # bool [rows, pairs], if any edge is missing
        self._counts = torch.full((pairs,), rows)
        if missing.any():
            self._seen = ~missing
            self._counts = torch.cat([piece.sum(0) for piece in self._seen.split(_WIDTH, 1)])
        # An edge that is unobserved in some groups does not lose the freedom of their means.
        absorbed = units.absorbed * self._counts // rows
        self.freedom = self._counts - self._basis.shape[1] - 1 - absorbed

        trait = units.rows(trait.T).T / trait.norm()
        self._predicted = trait @ self._basis @ self._basis.T
        adjusted = trait - self._predicted
        self._adjusted = adjusted / adjusted.norm() if adjusted.norm() > 1e-5 else adjusted * 0
        t = self._t(self._adjusted[None])[0].cpu()
        defined = (residuals.norm(dim=0) > 0) & (self.freedom > 0) & t.isfinite()
        self.t = t.where(defined, torch.nan)

    def _t(self, designs: Tensor) -> Tensor:
        """t [draws, pairs], for orthonormal `designs` [functions, draws, rows], the trait first.

        With each function's correlation r, t is the first r over sqrt((1 - sum r^2) / freedom).
        """
        designs = designs.to(self._device)
        counts = self._counts.to(self._device)
        freedom = self.freedom.to(self._device)
        trait = designs[0]
        stacked = designs.flatten(0, 1)
        pairs = self._residuals.shape[1]
        t = designs.new_empty(len(trait), pairs)
        for start in range(0, pairs, _WIDTH):
            piece = slice(start, start + _WIDTH)
            r = product(stacked, self._residuals[:, piece].to(designs))
            r = r.unflatten(0, designs.shape[:2])
            if self._seen is not None and not self._seen[:, piece].all():
                seen = self._seen[:, piece].to(designs)
                spread = trait.square() @ seen - (trait @ seen).square() / counts[piece]
                r[0] /= spread.where(spread > 1e-6, torch.nan).sqrt()
            t[:, piece] = r[0]
            unexplained = (1 - r.square_().sum(0)).clamp_(min=1e-7)
            t[:, piece] *= unexplained.div_(freedom[piece]).rsqrt_()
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
        moving = (self._basis @ directions[:, sizes > 1e-8]).T
        design = torch.cat([self._adjusted, moving]).float()

        if scheme.shifts_leverage:
            bars = self._bars_of_flips(bars)
        bars = bars.where(~self.t.isnan(), torch.inf).float()
        size = max(1, min(_BATCH, 8 * PIECE // max(len(bars), design.numel())))
        null_t = (self._t(scheme.apply(design, batch)) for batch in draws.split(size))
        return np.concatenate([graph.largest(t, bars) for t in null_t])

    def _bars_of_flips(self, bars: Tensor) -> Tensor:
        """The t of a flip that is worth as much as an observed t at the `bars`. See leverage.py."""
        trait = self._adjusted.float()
        if trait.pow(4).sum() * _FEW_ROWS > 1:
            profile = noisiest_profile(self._residuals, trait[0])
            r = bars / (bars.square() + self.freedom).sqrt()
            r = as_if_flipped(r, trait[0], self._basis, profile)
            bars = r * (self.freedom / (1 - r.square())).sqrt()
        if self._seen is None:
            return bars
        return bars / unseen_inflation(trait, self._basis, self._residuals, self._seen).sqrt()
