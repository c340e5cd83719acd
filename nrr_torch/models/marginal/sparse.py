"""Effects on single edges: a spike and slab, whose inclusion odds follow the involved regions.

A trait's effects share their inclusion indicators. Each has a slab with its own mean and variance.
The slabs may not all be faint: hundreds of tiny effects would mimic the dense one, and mix slowly.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.kernels.protocol import Kernels, Stream
from nrr_torch.models.marginal.spectrum import Entries

# The slab's prior, in standard errors: its mean's sd, and its variance's inverse gamma.
MEAN_SD, SHAPE, RATE = 2.0, 2.0, 2.0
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


def _logistic(rng: Stream, *shape: int) -> Tensor:
    uniform = rng.uniform(*shape)
    return uniform.div_(1 - uniform).log_()


def _odds(counts: Tensor, rng: Stream) -> Tensor:
    """p / (1 - p) for p ~ Beta(counts[:, :, 0], counts[:, :, 1])."""
    on, off = rng.gamma(counts, torch.ones_like(counts)).clamp(min=1e-12).unbind(2)
    return (on / off).clamp(max=1e12)


class SparsePrior:
    def __init__(
        self, entries: Entries, term: Tensor, bend: Tensor, size: Tensor, terms: int = 1
    ) -> None:
        """`size` is each effect's unit for the slab's prior."""
        self.term, device = term, term.device
        self.pairs = pairs = len(entries.rows) - entries.regions
        self.nodes = nodes = entries.regions * entries.sides
        self.source = entries.rows[:pairs]
        self.target = entries.columns[:pairs] + nodes - entries.regions
        self.size = size[:, None]
        self.scale = (size * torch.where(bend, _BEND, 1.0))[:, None]
        self.members = (
            term == torch.arange(terms, device=device)[:, None]
        ).float()  # [traits, effects]
        # Each two nodes' pair. Two that have none point one past the last pair.
        pair_of = torch.full((nodes, nodes), pairs, device=device)
        for ends in ((self.source, self.target), (self.target, self.source)):
            pair_of[ends] = torch.arange(pairs, device=device)
        self._pair_of = pair_of.flatten()
        # Beta priors, as their counts of "on" and "off". They expect about one lone edge, and leave
        # it open whether involved regions are hubs or only join each other.
        self.inclusion_counts = torch.tensor([[1, 0.25, 2], [pairs, 1, 2]], device=device)
        self.involved_counts = torch.tensor([[1], [nodes / 4]], device=device)

    def ends(self, involved: Tensor) -> Tensor:
        """How many of each pair's ends are involved, int64 [chains, traits, pairs]."""
        flat = involved.flatten(0, 1)
        counts = flat.index_select(1, self.source).add_(flat.index_select(1, self.target))
        return counts.long().view(*involved.shape[:2], -1)

    def draw(
        self, old: Sparse, seen: Tensor, noise: Tensor, kernels: Kernels, rng: Stream
    ) -> tuple[Tensor, Tensor, Sparse]:
        """The effects [chains, effects, pairs], if `seen` is they plus independent normal noise of
        variance `noise`, the log odds with which each was included, and the prior's parameters.
        """
        share, gap = old.slab_variance / (noise + old.slab_variance), seen - old.slab_mean
        rest = (noise * share).div_(old.slab_variance)  # 1 - share, with its digits kept
        each = torch.addcmul(seen.square(), gap.square(), rest, value=-1).div_(noise)
        evidence = ((self.members / 2) @ each.add_(rest.log())).clamp_(-_CERTAIN, _CERTAIN)
        involved = self._draw_involved(old, evidence, kernels, rng)
        ends = self.ends(involved)
        evidence += old.inclusion_odds.log().gather(2, ends)
        included = _logistic(rng, *evidence.shape[1:]).lt_(evidence)
        effects = gap.mul_(share).add_(old.slab_mean)
        effects.addcmul_(share.mul_(noise).sqrt_(), rng.normal(*seen.shape[1:]))
        effects *= included if len(self.members) == 1 else included[:, self.term]

        # Counts are whole numbers, so the order of these sums cannot matter.
        tally = seen.new_zeros(*ends.shape[:2], 2, 3)
        tally[:, :, 0].scatter_add_(2, ends, included)
        tally[:, :, 1].scatter_add_(2, ends, 1 - included)
        on = involved.sum(2)
        regions = torch.stack([on, self.nodes - on], 2)[..., None]
        count = tally[:, :, 0].sum(2, keepdim=True)[:, self.term]
        return (
            effects,
            evidence[:, self.term],
            Sparse(
                involved,
                _odds(regions + self.involved_counts, rng),
                _odds(tally + self.inclusion_counts, rng),
                *self._draw_slab(old.slab_mean, old.slab_variance, effects, count, rng),
            ),
        )

    def _draw_involved(
        self, old: Sparse, evidence: Tensor, kernels: Kernels, rng: Stream
    ) -> Tensor:
        """With the effects summed out, the regions are an Ising model with a coupling an edge."""
        odds = old.inclusion_odds.flatten(0, 1)[..., None]
        factors = evidence.flatten(0, 1).exp()[:, None] * (odds / (1 + odds))
        neither, one, both = factors.add_(1 / (1 + odds)).log_().unbind(1)
        terms = evidence.new_zeros(len(odds), 2, self.pairs + 1)
        torch.sub(one, neither, out=terms[:, 0, :-1])
        torch.sub(both - one, terms[:, 0, :-1], out=terms[:, 1, :-1])
        matrices = terms.flatten(0, 1).index_select(1, self._pair_of)
        alone, together = matrices.view(len(odds), 2, self.nodes, self.nodes).unbind(1)
        threshold = _logistic(rng, *old.involved.shape[1:]) - old.involved_odds.log()
        threshold = threshold.flatten(0, 1) - alone.sum(-1)
        flipped = kernels.draw_indicators(threshold, together, old.involved.flatten(0, 1))
        return flipped.view(old.involved.shape)

    def shortfall(self, mean: Tensor, variance: Tensor) -> Tensor:
        """The prior is 0 unless the mean squares of a term's slabs sum to 1, in units of `size`.

        This is what they lack of it, for each effect [chains, effects, 1].
        """
        squares = (mean.square() + variance) / self.size.square()
        return (1 - self.members @ squares).clamp(min=0)[:, self.term]

    def _draw_slab(
        self, mean: Tensor, variance: Tensor, effects: Tensor, count: Tensor, rng: Stream
    ) -> tuple[Tensor, Tensor]:
        """Each is proposed from its conjugate conditional, and refused if there is a shortfall."""
        total, squares = effects.sum(2, keepdim=True), effects.square().sum(2, keepdim=True)
        spread = (squares - 2 * mean * total + count * mean.square()).clamp(min=0)
        drawn = 1 / rng.gamma(SHAPE + count / 2, RATE * self.scale.square() + spread / 2)
        variance = variance.where(self.shortfall(mean, drawn) > 0, drawn)
        known = (MEAN_SD * self.scale) ** -2 + count / variance
        drawn = total / variance / known + rng.normal(*mean.shape[1:]) / known.sqrt()
        return mean.where(self.shortfall(drawn, variance) > 0, drawn), variance
