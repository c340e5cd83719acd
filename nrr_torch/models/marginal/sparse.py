"""Effects on single edges: a spike and slab, whose inclusion odds follow the involved regions.

A trait's effects share their inclusion indicators. Each has a slab with its own mean and variance.
The slabs' size has a lower bound. Without one, the sparse and dense parts are not identifiable:
hundreds of tiny effects would mimic the dense one, and mix slowly.

One set of regions can be hubs or a subnetwork, but not both at once. A chain that starts with both
has a second set, the *members*. A pair of those with no involved end has odds of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.kernels.protocol import Kernels, Stream
from nrr_torch.models.marginal.spectrum import Entries

# The slab's prior, in standard errors: its mean's sd, and its variance's inverse gamma.
MEAN_SD = 2.0
SHAPE = 2.0
RATE = 2.0
# A curve's bends are expected to be this much smaller than its slope.
_BEND = 0.4
# Past this log Bayes factor the odds of inclusion are beyond float32's reach of certainty.
_CERTAIN = 50.0


class Sparse(NamedTuple):
    """The parameters of the prior, which are fields of the state."""

    involved: Tensor  # 0 or 1: each trait's set, then any members  [chains, sets * traits, nodes]
    involved_odds: Tensor  # [chains, sets * traits, 1]
    # For an edge with 0, 1 or 2 involved ends, and then between members  [chains, traits, classes]
    inclusion_odds: Tensor
    slab_mean: Tensor  # [chains, effects, 1]
    slab_variance: Tensor  # [chains, effects, 1]


class SparseDraw(NamedTuple):
    effects: Tensor  # 0 where not included  [chains, effects, pairs]
    included: Tensor  # 0 or 1  [chains, effects or 1, pairs]
    inclusion: Tensor  # the log odds with which that was drawn, of the same shape
    prior: Sparse


def _logistic(rng: Stream, *shape: int) -> Tensor:
    """Standard logistic draws. One is below some log odds with the chance that those give."""
    uniform = rng.uniform(*shape)
    return uniform.div_(1 - uniform).log_()


def _draw_odds(counts: Tensor, rng: Stream) -> Tensor:
    """p / (1 - p) for p ~ Beta(counts[:, :, 0], counts[:, :, 1])."""
    on, off = rng.gamma(counts, torch.ones_like(counts)).clamp(min=1e-12).unbind(2)
    return (on / off).clamp(max=1e12)


def _deviance_saved(seen: Tensor, noise: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Twice the log Bayes factor of a slab with this `mean` and `variance`, over the spike."""
    in_slab = noise + variance
    return seen.square() / noise - (seen - mean).square() / in_slab + (noise / in_slab).log()


def _ising_gains(evidence: Tensor, *odds_by_ends: Tensor) -> tuple[Tensor, Tensor]:
    """What a pair adds to the log likelihood for either end alone, and beyond that for both."""
    bayes_factor = evidence.exp()
    neither, one, both = (((1 + odds * bayes_factor) / (1 + odds)).log() for odds in odds_by_ends)
    return one - neither, (both - one) - (one - neither)


def _slab_effect(
    seen: Tensor, noise: Tensor, mean: Tensor, variance: Tensor, normal: Tensor, included: Tensor
) -> Tensor:
    """A draw of the effect from its conditional under the slab, or 0 if it is not included."""
    share = variance / (noise + variance)
    return included * (mean + share * (seen - mean) + (share * noise).sqrt() * normal)


class SparsePrior:
    """The constants of the prior, and the update of all that it governs.

    Attributes:
        size: each effect's unit for the slab's lower bound  [effects, 1]
        scale: the same for its prior, which is smaller for a curve's bends  [effects, 1]
        of_trait: 1 where a trait has an effect  [traits, effects]
    """

    def __init__(
        self, entries: Entries, term: Tensor, bend: Tensor, size: Tensor, terms: int = 1
    ) -> None:
        device = term.device
        self.term = term
        self.pairs = entries.pairs
        self.nodes = entries.regions * entries.sides
        self.source, self.target = entries.node_ends()
        self.size = size[:, None]
        self.scale = (size * torch.where(bend, _BEND, 1.0))[:, None]
        self.of_trait = (term == torch.arange(terms, device=device)[:, None]).float()

        # Each two nodes' pair. Two that have none point one past the last pair.
        pair_of = torch.full((self.nodes, self.nodes), self.pairs, device=device)
        pair_of[self.source, self.target] = torch.arange(self.pairs, device=device)
        pair_of[self.target, self.source] = torch.arange(self.pairs, device=device)
        self._pair_of = pair_of.flatten()
        self._end_counts = torch.arange(3.0, device=device)[:, None]

        # Beta priors, as their counts of "on" and "off". They expect about one lone edge, and leave
        # it open whether involved regions are hubs or only join each other.
        self.inclusion_counts = torch.tensor(
            [[1, 0.25, 2, 2], [self.pairs, 1, 2, 2]], device=device
        )
        self.involved_counts = torch.tensor([[1], [self.nodes / 4]], device=device)

    def ends(self, involved: Tensor) -> Tensor:
        """How many of each pair's ends are involved, [chains, traits, pairs]."""
        flat = involved.flatten(0, 1)
        counts = flat.index_select(1, self.source).add_(flat.index_select(1, self.target))
        return counts.view(*involved.shape[:2], -1)

    def _by_effect(self, values: Tensor) -> Tensor:
        """From [chains, traits, ...] to what broadcasts with [chains, effects, ...]."""
        return values if len(self.of_trait) == 1 else values[:, self.term]

    def draw(
        self, old: Sparse, seen: Tensor, noise: Tensor, kernels: Kernels, rng: Stream
    ) -> SparseDraw:
        """The regions, then the effects, then the prior's other parameters.

        `seen` [chains, effects, pairs] is the effects plus independent noise of variance `noise`.
        """
        slab = old.slab_mean, old.slab_variance
        deviance_saved = kernels.fused(_deviance_saved)(seen, noise, *slab)
        # The log Bayes factor for a trait's effects together  [chains, traits, pairs]
        evidence = ((self.of_trait / 2) @ deviance_saved).clamp_(-_CERTAIN, _CERTAIN)
        has_members = old.involved.shape[1] > len(self.of_trait)
        draw_regions = self._draw_both_sets if has_members else self._draw_one_set
        involved, in_class = draw_regions(old, evidence, kernels, rng)

        log_odds = evidence.add_((old.inclusion_odds.log()[:, :, None] @ in_class)[:, :, 0])
        of_traits = _logistic(rng, *log_odds.shape[1:]).lt_(log_odds)
        included = self._by_effect(of_traits)

        normal = rng.normal(*seen.shape[1:])
        effects = kernels.fused(_slab_effect)(seen, noise, *slab, normal, included)
        prior = self._draw_parameters(old, involved, in_class, of_traits, effects, rng)
        return SparseDraw(effects, included, self._by_effect(log_odds), prior)

    def _draw_one_set(
        self, old: Sparse, evidence: Tensor, kernels: Kernels, rng: Stream
    ) -> tuple[Tensor, Tensor]:
        """The involved regions, and 1 in each pair's class, [chains, traits, classes, pairs]."""
        gains = kernels.fused(_ising_gains)(evidence, *old.inclusion_odds.split(1, 2))
        involved = self._draw_set(old.involved, old.involved_odds, gains, kernels, rng)
        return involved, self._by_ends(involved)

    def _draw_both_sets(
        self, old: Sparse, evidence: Tensor, kernels: Kernels, rng: Stream
    ) -> tuple[Tensor, Tensor]:
        """The same with members: each set is drawn given the other."""
        involved, members = old.involved.chunk(2, 1)
        involved_odds, member_odds = old.involved_odds.chunk(2, 1)
        lone, one_end, both_ends, among_members = old.inclusion_odds.split(1, 2)
        ising_gains = kernels.fused(_ising_gains)

        no_end = among_members.where(self.ends(members) == 2, lone)
        gains = ising_gains(evidence, no_end, one_end, both_ends)
        involved = self._draw_set(involved, involved_odds, gains, kernels, rng)
        by_ends = self._by_ends(involved)

        is_free = by_ends[:, :, 0]
        if_free = [gain * is_free for gain in ising_gains(evidence, lone, lone, among_members)]
        members = self._draw_set(members, member_odds, if_free, kernels, rng)
        joins_members = is_free * (self.ends(members) == 2)
        is_free -= joins_members
        return torch.cat([involved, members], 1), torch.cat([by_ends, joins_members[:, :, None]], 2)

    def _draw_set(
        self, old: Tensor, odds: Tensor, gains: Sequence[Tensor], kernels: Kernels, rng: Stream
    ) -> Tensor:
        """A set of regions. With the effects summed out it is an Ising model, with these gains."""
        field, coupling = (self._between_nodes(gain.flatten(0, 1)) for gain in gains)
        threshold = _logistic(rng, *old.shape[1:]) - odds.log()
        threshold = threshold.flatten(0, 1) - field.sum(-1)
        return kernels.draw_indicators(threshold, coupling, old.flatten(0, 1)).view(old.shape)

    def _by_ends(self, involved: Tensor) -> Tensor:
        """1 where a pair has 0, 1 or 2 involved ends, [chains, traits, 3, pairs]."""
        return (self.ends(involved)[:, :, None] - self._end_counts).eq_(0)

    def _between_nodes(self, values: Tensor) -> Tensor:
        """From [rows, pairs] to [rows, nodes, nodes], with 0 where two nodes have no pair."""
        padded = torch.nn.functional.pad(values, (0, 1))
        return padded.index_select(1, self._pair_of).view(-1, self.nodes, self.nodes)

    def _draw_parameters(
        self,
        old: Sparse,
        involved: Tensor,
        in_class: Tensor,
        included: Tensor,
        effects: Tensor,
        rng: Stream,
    ) -> Sparse:
        """The odds and the slab, given the regions and the effects."""
        # The pairs that are included and excluded, by their class. Counts are whole
        # numbers, so the order of these sums cannot matter.
        included_counts = (in_class * included[:, :, None]).sum(3)
        pair_counts = torch.stack([included_counts, in_class.sum(3) - included_counts], 2)
        involved_nodes = involved.sum(2)
        node_counts = torch.stack([involved_nodes, self.nodes - involved_nodes], 2)[..., None]

        involved_odds = _draw_odds(node_counts + self.involved_counts, rng)
        inclusion_odds = _draw_odds(
            pair_counts + self.inclusion_counts[:, : in_class.shape[2]], rng
        )
        count = included_counts.sum(2, keepdim=True)[:, self.term]
        mean, variance = self._draw_slab(old.slab_mean, old.slab_variance, effects, count, rng)
        return Sparse(involved, involved_odds, inclusion_odds, mean, variance)

    def shortfall(self, mean: Tensor, variance: Tensor) -> Tensor:
        """How far each effect's trait is below the slabs' lower bound, [chains, effects, 1].

        The prior is 0 unless the mean squares of a trait's slabs sum to 1, in units of `size`.
        """
        squares = (mean.square() + variance) / self.size.square()
        return (1 - self.of_trait @ squares).clamp(min=0)[:, self.term]

    def _draw_slab(
        self, mean: Tensor, variance: Tensor, effects: Tensor, count: Tensor, rng: Stream
    ) -> tuple[Tensor, Tensor]:
        """The slab's mean and variance, given its `count` of effects.

        Each is proposed from its conjugate conditional, and refused if there is a shortfall.
        """
        total = effects.sum(2, keepdim=True)
        squares = effects.square().sum(2, keepdim=True)
        about_mean = (squares - 2 * mean * total + count * mean.square()).clamp(min=0)
        proposed = 1 / rng.gamma(SHAPE + count / 2, RATE * self.scale.square() + about_mean / 2)
        variance = variance.where(self.shortfall(mean, proposed) > 0, proposed)

        precision = (MEAN_SD * self.scale) ** -2 + count / variance
        proposed = total / variance / precision + rng.normal(*mean.shape[1:]) / precision.sqrt()
        mean = mean.where(self.shortfall(proposed, variance) > 0, proposed)
        return mean, variance
