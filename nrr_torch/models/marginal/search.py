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
from nrr_torch.estimates.algebra import product
from nrr_torch.estimates.estimates import Estimates
from nrr_torch.models.marginal.covariance import Directions, Variances
from nrr_torch.models.marginal.noise import Noise

# How many of an edge's ends must be among a pattern's nodes.
_NO_PATTERN = 0
_HUBS = 1
_SUBNETWORK = 2
# A subnetwork grows from the best few of the seeds of these sizes.
_SEED_SIZES = (5, 8, 13, 20)
_SEEDS = 4
_EIGENVECTORS = 3
_FEWEST_NODES = 4
_MOST_STEPS = 40
_SHORTLIST = 100
_MOST_SUBNETWORKS = 4
# The prior variance of the common effect.
_PRIOR_VARIANCE = 4.0
# How much more a factor may vary than its noise does.
_FACTOR_SLACK = 10.0


class Pattern(NamedTuple):
    """Some hubs, or some subnetworks."""

    gain: float  # roughly, the log posterior odds
    nodes: Tensor  # 0 or 1  [nodes]
    ends: int  # how many of an edge's ends must be among them: 1 for hubs, 2 for a subnetwork
    effect: Tensor  # [pairs]
    members: Tensor  # 1 for the nodes of any subnetworks beside the hubs  [nodes]


class Starts(NamedTuple):
    """Each trait's starting pattern."""

    nodes: Tensor  # 0 or 1  [traits, nodes]
    ends: Tensor  # as in `Pattern`, or 0 if there is none, int64  [traits]
    effects: Tensor  # [effects, pairs]
    members: Tensor | None  # as in `Pattern`, if any trait has them  [traits, nodes]


def search_starts(
    estimates: Estimates, noise: Noise, term: Tensor, order: Tensor, mean: Tensor, varies: Tensor
) -> Starts:
    """Each trait's best pattern, among its contrasts or its curve's slope and first bend.

    `term` and `order` [effects] place each effect in its curve. `mean` is the mean network [pairs],
    and `varies` is false for a pair that is the same in everyone, or that nobody has.
    """
    directions = noise.directions()
    y = estimates.coefficients.to(directions.entries.device)
    mean = mean.to(y)
    varies = varies.to(y.device)
    start_effects = y.new_zeros(len(term), len(mean))
    patterns = []
    for number in term.unique():
        searched = ((term == number) & (order < 2)).nonzero()[:, 0].tolist()
        found = {
            effect: search(directions, y[effect], noise.of_effect(effect), mean, varies)
            for effect in searched
        }
        best_effect = max(found, key=lambda effect: found[effect].gain)
        best = found[best_effect]
        if best.gain <= 0:
            best = best._replace(ends=_NO_PATTERN)
        elif best.ends == _HUBS:
            start_effects[best_effect] = best.effect
        else:
            # A trait's effects share their indicators, so all their subnetworks start together.
            subnetworks = []
            for effect, pattern in found.items():
                if pattern.ends == _SUBNETWORK and pattern.gain > 0:
                    start_effects[effect] = pattern.effect
                    subnetworks.append(pattern)
            best = _joined(subnetworks)
        patterns.append(best)
    members = torch.stack([pattern.members for pattern in patterns])
    return Starts(
        nodes=torch.stack([pattern.nodes for pattern in patterns]),
        ends=torch.tensor([pattern.ends for pattern in patterns]),
        effects=start_effects,
        members=members if members.any() else None,
    )


def search(
    directions: Directions, y: Tensor, noise: Variances, mean: Tensor, varies: Tensor
) -> Pattern:
    """The best pattern for one effect's y [entries]. The rest is as in `search_starts`.

    Each subnetwork is sought in what the rest leave. A chain that starts with only one of two
    patterns keeps its slab narrow, and smears the other over its neighbours as a dense effect.
    """
    entries = directions.entries
    # Each node is its own strongest neighbour.
    diagonal = mean.new_full((entries.regions,), float(mean.max() - mean.min() + 1))
    neighbours = entries.between_nodes(torch.cat([mean - mean.min(), diagonal]))

    def scan_without(*patterns: Pattern) -> _Scan:
        taken = sum((entries.padded(pattern.effect) for pattern in patterns), torch.zeros_like(y))
        return _Scan(directions, y, noise, taken, varies)

    def subnetworks_beside(*patterns: Pattern) -> Pattern:
        found = [scan_without(*patterns).subnetwork(neighbours)]
        while found[0].gain > 0 and len(found) < _MOST_SUBNETWORKS:
            further = scan_without(*patterns, *found).subnetwork(neighbours)
            if further.gain <= 0:
                break
            found.append(further)
        return _joined(found)

    hubs = scan_without().hubs()
    beside = subnetworks_beside(hubs) if hubs.gain > 0 else None
    if beside is not None and beside.gain > 0:
        # A subnetwork's regions can pass for hubs, but not once it is taken out.
        hubs = scan_without(beside).hubs()
        if hubs.gain > 0:
            hubs = hubs._replace(
                gain=hubs.gain + beside.gain,
                effect=hubs.effect + beside.effect,
                members=beside.nodes,
            )
    return max(hubs, subnetworks_beside(), key=lambda pattern: pattern.gain)


def _joined(subnetworks: Sequence[Pattern]) -> Pattern:
    return Pattern(
        gain=sum(pattern.gain for pattern in subnetworks),
        nodes=torch.stack([pattern.nodes for pattern in subnetworks]).amax(0),
        ends=_SUBNETWORK,
        effect=torch.stack([pattern.effect for pattern in subnetworks]).sum(0),
        members=torch.zeros_like(subnetworks[0].nodes),
    )


class _Scan:
    """Generalised least squares of y on a pattern, with any dense effect taken as more noise."""

    def __init__(
        self, directions: Directions, y: Tensor, noise: Variances, taken: Tensor, varies: Tensor
    ) -> None:
        """`taken` [entries] is the effect of the patterns that were found before."""
        y = y - taken
        entries = directions.entries
        self._spectrum = directions.spectrum
        self._pair_ends = node_ends(entries.regions * entries.sides, y.device, entries.sides == 2)
        self._is_pair = entries.between_nodes(torch.ones_like(y)).sign()

        # The noise, widened to what y itself shows in the tail and in each band.
        factors = noise.factors * _FACTOR_SLACK
        white = noise.own.mean()[None]
        smooth = directions.scores(y, Variances(factors, noise.bands, white))
        tail = (y - directions.expand(smooth)).square().sum() / (len(y) - directions.counts.sum())
        tail = tail.clamp(min=white[0])
        own = noise.own * (tail / white)
        bands = directions.members @ smooth.coordinates.square() / directions.counts
        bands = bands.clamp(min=noise.bands + white).clamp(min=tail)

        # Its precision is about 1 / tail, less this discount in each coordinate.
        self._tail = tail
        self._discount = (1 / tail - 1 / bands) @ directions.members
        precision_times_y = directions.solve(y, Variances(factors, bands - tail, own))
        self._precision_times_y = entries.between_nodes(precision_times_y)

        # A hub's affected and unaffected edges differ, which its mean edge does not show.
        unexplained = (1 - tail * self._spectrum.diagonal(self._discount)).clamp(min=0.01)
        squares = precision_times_y.square() * (own + tail * (1 / unexplained - 1))
        squares = squares.clamp(max=16)
        # So do those of a subnetwork that was taken out, but that does not make its regions hubs.
        squares = squares.where(taken == 0, squares.mean())
        # A pair that never varies says nothing, or any region with many others would seem a hub.
        # The diagonal counts: where it breaks a smooth pattern, the region is in a subnetwork.
        counted = torch.nn.functional.pad(varies.float(), (0, entries.regions), value=1)
        counts = entries.between_nodes(counted).sum(1)
        node_variance = entries.between_nodes(squares * counted).sum(1) / counts
        excess = (node_variance / node_variance.median().clamp(min=1e-9)).clamp(min=1)
        self._hub_evidence = (excess - 1 - excess.log()) * counts / 4

    def _score(self, nodes: Tensor, ends: int) -> tuple[Tensor, Tensor]:
        """The gain and the common effect of each of some patterns [patterns, nodes].

        A pattern's network is x = nodes other' + other nodes'. With the noise's precision P, its
        effect is x'P y / x'P x.
        """
        other = torch.ones_like(nodes) if ends == _HUBS else nodes / 2
        both = nodes * other
        x_p_y = (product(nodes, self._precision_times_y) * other).sum(1)
        x_x = (product(nodes, self._is_pair) * other.square()).sum(1)
        x_x += (product(both, self._is_pair) * both).sum(1)
        x_p_x = x_x / self._tail - self._spectrum.energy(nodes, other, self._discount)
        x_p_x = x_p_x.clamp(min=1e-3)
        log_bayes_factor = (x_p_y.square() / x_p_x - (_PRIOR_VARIANCE * x_p_x).log1p()) / 2

        # Every number of nodes is equally likely, and so is every set of that size.
        count = nodes.sum(1)
        total = nodes.shape[1]
        log_prior = (count + 1).lgamma() + (total - count + 1).lgamma() - math.lgamma(total + 2)
        gain = log_bayes_factor + log_prior
        if ends == _HUBS:
            gain += nodes @ self._hub_evidence
        else:
            gain += -1e3 * (count < _FEWEST_NODES)
        return gain, x_p_y / x_p_x

    def _climb(self, nodes: Tensor, ends: int) -> Pattern:
        """The pattern reached by adding or dropping the node that gains most, while one does.

        Trying every node costs V^3. So a shortlist of the best is tried until none of them gains.
        """
        flips = every_flip = torch.eye(len(nodes), device=nodes.device)
        for _ in range(_MOST_STEPS):
            options = torch.cat([nodes[None], (nodes - flips).abs()])
            gains, effects = self._score(options, ends)
            best = int(gains.argmax())
            nodes = options[best]
            if best == 0 and len(flips) == len(every_flip):
                break
            if best == 0:
                flips = every_flip
            elif len(flips) > _SHORTLIST:
                flips = flips[gains[1:].topk(_SHORTLIST).indices]
        source, target = self._pair_ends
        in_pattern = nodes[source] + nodes[target] >= ends
        return Pattern(
            float(gains[best]), nodes, ends, effects[best] * in_pattern, torch.zeros_like(nodes)
        )

    def hubs(self) -> Pattern:
        """The best hubs."""
        return self._climb(torch.zeros_like(self._is_pair[0]), _HUBS)

    def subnetwork(self, neighbours: Tensor) -> Pattern:
        """The best subnetwork.

        It grows from the nodes that lead an eigenvector of the whitened y, or a row of
        `neighbours` [nodes, nodes].
        """
        vectors = torch.linalg.eigh(self._precision_times_y).eigenvectors.T
        vectors = torch.cat([vectors[:_EIGENVECTORS], vectors[-_EIGENVECTORS:]])
        found = []
        for priorities in (torch.cat([vectors, -vectors]), neighbours):
            rank = priorities.argsort(dim=1, descending=True, stable=True).argsort(1)
            seeds = torch.cat([(rank < size).float() for size in _SEED_SIZES])
            gains, _ = self._score(seeds, _SUBNETWORK)
            found += [self._climb(seed, _SUBNETWORK) for seed in seeds[gains.topk(_SEEDS).indices]]
        return max(found, key=lambda pattern: pattern.gain)
