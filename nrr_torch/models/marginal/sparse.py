"""Effects on single edges: a spike and slab, whose inclusion odds follow the involved regions.

A trait's effects share their inclusion indicators. Each has a slab with its own mean and variance.
The slabs' size has a lower bound. Without one, the sparse and dense parts are not identifiable:
hundreds of tiny effects would mimic the dense one, and mix slowly.
"""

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

    involved: Tensor  # 0 or 1  [chains, traits, nodes]
    involved_odds: Tensor  # [chains, traits, 1]
    inclusion_odds: Tensor  # for an edge with 0, 1 or 2 involved ends  [chains, traits, 3]
    slab_mean: Tensor  # [chains, effects, 1]
    slab_variance: Tensor  # [chains, effects, 1]


class SparseDraw(NamedTuple):
    effects: Tensor  # 0 where not included  [chains, effects, pairs]
    inclusion: Tensor  # the log odds with which each was included  [chains, effects, pairs]
    prior: Sparse


def _logistic(rng: Stream, *shape: int) -> Tensor:
    """Standard logistic draws. One is below some log odds with the chance that those give."""
    uniform = rng.uniform(*shape)
    return uniform.div_(1 - uniform).log_()


def _draw_odds(counts: Tensor, rng: Stream) -> Tensor:
    """p / (1 - p) for p ~ Beta(counts[:, :, 0], counts[:, :, 1])."""
    on, off = rng.gamma(counts, torch.ones_like(counts)).clamp(min=1e-12).unbind(2)
    return (on / off).clamp(max=1e12)


class SparsePrior:
    """The constants of the prior, and the update of all that it governs.

    Attributes:
        size: each effect's unit for the slab's lower bound  [effects, 1]
        scale: the same for its prior, which is smaller for a curve's bends  [effects, 1]
        members: 1 where a trait has an effect  [traits, effects]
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
        self.members = (term == torch.arange(terms, device=device)[:, None]).float()

        # Each two nodes' pair. Two that have none point one past the last pair.
        pair_of = torch.full((self.nodes, self.nodes), self.pairs, device=device)
        pair_of[self.source, self.target] = torch.arange(self.pairs, device=device)
        pair_of[self.target, self.source] = torch.arange(self.pairs, device=device)
        self._pair_of = pair_of.flatten()

        # Beta priors, as their counts of "on" and "off". They expect about one lone edge, and leave
        # it open whether involved regions are hubs or only join each other.
        self.inclusion_counts = torch.tensor([[1, 0.25, 2], [self.pairs, 1, 2]], device=device)
        self.involved_counts = torch.tensor([[1], [self.nodes / 4]], device=device)

    def ends(self, involved: Tensor) -> Tensor:
        """How many of each pair's ends are involved, int64 [chains, traits, pairs]."""
        flat = involved.flatten(0, 1)
        counts = flat.index_select(1, self.source).add_(flat.index_select(1, self.target))
        return counts.long().view(*involved.shape[:2], -1)

    def draw(
        self, old: Sparse, seen: Tensor, noise: Tensor, kernels: Kernels, rng: Stream
    ) -> SparseDraw:
        """The regions, then the effects, then the prior's other parameters.

        `seen` [chains, effects, pairs] is the effects plus independent noise of variance `noise`.
        """
        slab_share = old.slab_variance / (noise + old.slab_variance)
        from_slab_mean = seen - old.slab_mean
        evidence = self._log_bayes_factor(seen, from_slab_mean, noise, slab_share, old)
        involved = self._draw_involved(old, evidence, kernels, rng)

        ends = self.ends(involved)
        log_odds = evidence.add_(old.inclusion_odds.log().gather(2, ends))
        included = _logistic(rng, *log_odds.shape[1:]).lt_(log_odds)

        effects = from_slab_mean.mul_(slab_share).add_(old.slab_mean)
        sd = slab_share.mul_(noise).sqrt_()
        effects.addcmul_(sd, rng.normal(*seen.shape[1:]))
        effects *= included if len(self.members) == 1 else included[:, self.term]

        prior = self._draw_parameters(old, involved, ends, included, effects, rng)
        return SparseDraw(effects, log_odds[:, self.term], prior)

    def _log_bayes_factor(
        self, seen: Tensor, from_slab_mean: Tensor, noise: Tensor, slab_share: Tensor, old: Sparse
    ) -> Tensor:
        """Of the slab over the spike, for a trait's effects together, [chains, traits, pairs]."""
        # This is 1 - slab_share, with its digits kept.
        noise_share = (noise * slab_share).div_(old.slab_variance)
        squares = torch.addcmul(seen.square(), from_slab_mean.square(), noise_share, value=-1)
        deviance_saved = squares.div_(noise).add_(noise_share.log())
        return ((self.members / 2) @ deviance_saved).clamp_(-_CERTAIN, _CERTAIN)

    def _draw_involved(
        self, old: Sparse, evidence: Tensor, kernels: Kernels, rng: Stream
    ) -> Tensor:
        """The involved regions. With the effects summed out, they are an Ising model."""
        odds = old.inclusion_odds.flatten(0, 1)[..., None]
        likelihood = evidence.flatten(0, 1).exp()[:, None] * (odds / (1 + odds))
        # Each pair's log likelihood, if neither, one or both of its ends are involved.
        neither, one, both = likelihood.add_(1 / (1 + odds)).log_().unbind(1)

        # What a pair adds for either end alone, and what it adds beyond that for both.
        gains = evidence.new_zeros(len(odds), 2, self.pairs + 1)
        torch.sub(one, neither, out=gains[:, 0, :-1])
        torch.sub(both - one, gains[:, 0, :-1], out=gains[:, 1, :-1])
        matrices = gains.flatten(0, 1).index_select(1, self._pair_of)
        field, coupling = matrices.view(len(odds), 2, self.nodes, self.nodes).unbind(1)

        threshold = _logistic(rng, *old.involved.shape[1:]) - old.involved_odds.log()
        threshold = threshold.flatten(0, 1) - field.sum(-1)
        involved = kernels.draw_indicators(threshold, coupling, old.involved.flatten(0, 1))
        return involved.view(old.involved.shape)

    def _draw_parameters(
        self,
        old: Sparse,
        involved: Tensor,
        ends: Tensor,
        included: Tensor,
        effects: Tensor,
        rng: Stream,
    ) -> Sparse:
        """The odds and the slab, given the regions and the effects."""
        # The pairs that are included and excluded, by their involved ends. Counts are whole
        # numbers, so the order of these sums cannot matter.
        pair_counts = effects.new_zeros(*ends.shape[:2], 2, 3)
        pair_counts[:, :, 0].scatter_add_(2, ends, included)
        pair_counts[:, :, 1].scatter_add_(2, ends, 1 - included)
        involved_nodes = involved.sum(2)
        node_counts = torch.stack([involved_nodes, self.nodes - involved_nodes], 2)[..., None]

        involved_odds = _draw_odds(node_counts + self.involved_counts, rng)
        inclusion_odds = _draw_odds(pair_counts + self.inclusion_counts, rng)
        count = pair_counts[:, :, 0].sum(2, keepdim=True)[:, self.term]
        mean, variance = self._draw_slab(old.slab_mean, old.slab_variance, effects, count, rng)
        return Sparse(involved, involved_odds, inclusion_odds, mean, variance)

    def shortfall(self, mean: Tensor, variance: Tensor) -> Tensor:
        """How far each effect's trait is below the slabs' lower bound, [chains, effects, 1].

        The prior is 0 unless the mean squares of a trait's slabs sum to 1, in units of `size`.
        """
        squares = (mean.square() + variance) / self.size.square()
        return (1 - self.members @ squares).clamp(min=0)[:, self.term]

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
