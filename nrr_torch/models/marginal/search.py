"""A search for hubs or subnetworks, each with one common effect, where the chains may then start.

Such an effect can be plain as a whole, though the smooth part explains each of its edges once the
others are left out. Updates of one edge at a time would never come upon it. The search only
proposes a start: chains leave one that the posterior does not support.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.pairs import node_ends
from nrr_torch.models.marginal.covariance import Directions, Variances

_SEED_SIZES, _SEEDS, _EIGENVECTORS = (5, 8, 13, 20), 4, 3
_FEWEST_NODES, _MOST_STEPS, _MOST_SUBNETWORKS = 4, 40, 4
# The prior variance of the common effect, and how much more a factor may vary than its noise does.
_PRIOR, _FACTOR_SLACK = 4.0, 10.0


class Pattern(NamedTuple):
    gain: float  # roughly, the log posterior odds
    nodes: Tensor  # 0 or 1  [nodes]
    ends: int  # how many of an edge's ends must be among them: 1 for hubs, 2 for a subnetwork
    effect: Tensor  # [pairs]


def joined(subnetworks: Sequence[Pattern]) -> Pattern:
    gains, nodes, _, effects = zip(*subnetworks, strict=True)
    return Pattern(sum(gains), torch.stack(nodes).amax(0), 2, torch.stack(effects).sum(0))


class _Scan:
    """Generalised least squares of y on a pattern, with any dense effect taken as more noise."""

    def __init__(self, directions: Directions, y: Tensor, noise: Variances, taken: Tensor) -> None:
        """`taken` [entries] is the effect of the patterns that were found before."""
        y = y - taken
        self._spectrum, entries, counts = directions.spectrum, directions.entries, directions.counts
        self._ends = node_ends(entries.regions * entries.sides, "cpu", entries.sides == 2)
        factors, white = noise.factors * _FACTOR_SLACK, noise.own.mean()[None]
        smooth = directions.scores(y, Variances(factors, noise.bands, white))
        tail = (y - directions.expand(smooth)).square().sum() / (len(y) - counts.sum())
        self._tail = tail = tail.clamp(min=white[0])
        own = noise.own * (tail / white)
        bands = directions.members @ smooth.coordinates.square() / counts
        bands = bands.clamp(min=noise.bands + white).clamp(min=tail)
        self._discount = (1 / tail - 1 / bands) @ directions.members
        pull = (y - directions.mean(y, Variances(factors, bands - tail, own))) / own
        self.pull = entries.between_nodes(pull)
        self._joined = entries.between_nodes(torch.ones_like(y)).sign()
        # A hub's affected and unaffected edges differ, which its mean edge does not show.
        kept = (1 - tail * self._spectrum.diagonal(self._discount)).clamp(min=0.01)
        squares = pull.square() * (own + tail * (1 / kept - 1))
        # So do those of a subnetwork that was taken out, but that does not make its regions hubs.
        squares = squares.clamp(max=16)
        unrest = entries.between_nodes(squares.where(taken == 0, squares.mean())).sum(1)
        unrest = (unrest / unrest.median().clamp(min=1e-9)).clamp(min=1)
        self._unrest = (unrest - 1 - unrest.log()) * entries.regions / 4

    def __call__(self, nodes: Tensor, ends: int) -> tuple[Tensor, Tensor]:
        """The gain and the size of each of some patterns [patterns, nodes]."""
        other = torch.ones_like(nodes) if ends == 1 else nodes / 2
        linear, both = (nodes @ self.pull * other).sum(1), nodes * other
        length = (nodes @ self._joined * other.square() + both @ self._joined * both).sum(1)
        precision = length / self._tail - self._spectrum.energy(nodes, other, self._discount)
        precision, (count, total) = precision.clamp(min=1e-3), (nodes.sum(1), nodes.shape[1])
        prior = (count + 1).lgamma() + (total - count + 1).lgamma() - math.lgamma(total + 2)
        gain = (linear.square() / precision - (_PRIOR * precision).log1p()) / 2 + prior
        gain += nodes @ self._unrest if ends == 1 else -1e3 * (count < _FEWEST_NODES)
        return gain, linear / precision

    def climb(self, nodes: Tensor, ends: int) -> Pattern:
        """Add or drop the node that gains most, for as long as one does."""
        for _ in range(_MOST_STEPS):
            options = torch.cat([nodes[None], (nodes - torch.eye(len(nodes))).abs()])
            gains, sizes = self(options, ends)
            nodes = options[choice := int(gains.argmax())]
            if not choice:
                break
        source, target = self._ends
        effect = sizes[choice] * (nodes[source] + nodes[target] >= ends)
        return Pattern(float(gains[choice]), nodes, ends, effect)

    def hubs(self) -> Pattern:
        return self.climb(torch.zeros(len(self.pull)), 1)

    def subnetwork(self, neighbours: Tensor) -> Pattern:
        """It grows from the nodes that lead an eigenvector of the whitened y, or a row of
        `neighbours` [nodes, nodes].
        """
        vectors, found = torch.linalg.eigh(self.pull)[1].T, []
        vectors = torch.cat([vectors[:_EIGENVECTORS], vectors[-_EIGENVECTORS:]])
        for order in (torch.cat([vectors, -vectors]), neighbours):
            rank = order.argsort(dim=1, descending=True, stable=True).argsort(1)
            seeds = torch.cat([(rank < size).float() for size in _SEED_SIZES])
            found += [self.climb(seed, 2) for seed in seeds[self(seeds, 2)[0].topk(_SEEDS).indices]]
        return max(found, key=lambda pattern: pattern.gain)


def search(directions: Directions, y: Tensor, noise: Variances, mean: Tensor) -> Pattern:
    """The best pattern for one effect's y [entries]. `mean` is the mean network [pairs].

    Each subnetwork is sought in what the rest leave. A chain that starts with only one of two
    patterns keeps its slab narrow, and smears the other over its neighbours as a dense effect.
    """
    entries = directions.entries
    itself = mean.new_full((entries.regions,), float(mean.max() - mean.min() + 1))
    neighbours = entries.between_nodes(torch.cat([mean - mean.min(), itself]))

    def without(*patterns: Pattern) -> _Scan:
        taken = sum((entries.padded(each.effect) for each in patterns), torch.zeros_like(y))
        return _Scan(directions, y, noise, taken)

    def subnetworks(*given: Pattern) -> Pattern:
        found = [without(*given).subnetwork(neighbours)]
        while found[0].gain > 0 and len(found) < _MOST_SUBNETWORKS:
            if (further := without(*given, *found).subnetwork(neighbours)).gain <= 0:
                break
            found.append(further)
        return joined(found)

    hubs = without().hubs()
    if hubs.gain > 0 and (beside := subnetworks(hubs)).gain > 0:
        # A subnetwork's regions can pass for hubs, but not once it is taken out.
        hubs = without(beside).hubs()
        if hubs.gain > 0:
            hubs = hubs._replace(gain=hubs.gain + beside.gain, effect=hubs.effect + beside.effect)
    return max(hubs, subnetworks(), key=lambda pattern: pattern.gain)
