"""The trait's effect b on single edges, and the regions that those edges gather in.

Each b has a spike-and-slab prior: it is zero, or else "included" and normal. Its odds of inclusion
depend on how many of its two regions are "involved", which the indicators z say.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.models.latent.constants import GammaPrior
from nrr_torch.models.latent.state import CalibratedState
from nrr_torch.models.latent.step import CalibratedStep, Step, Sums, add_diagonal

# Past this log Bayes factor, inclusion is certain to float32's precision.
_CERTAIN = 50.0


class Indicators(NamedTuple):
    """One trait's part of the state's fields with these names."""

    involved: Tensor  # z  [chains, nodes]
    involved_odds: Tensor  # [chains, 1]
    inclusion_odds: Tensor  # by 0, 1 or 2 involved ends  [chains, 3]

    @classmethod
    def by_trait(cls, state: CalibratedState, traits: int) -> list["Indicators"]:
        involved = state.involved.chunk(traits, 1)
        involved_odds = state.involved_odds.chunk(traits, 1)
        inclusion_odds = state.inclusion_odds.chunk(traits, 1)
        return [cls(involved[n], involved_odds[n], inclusion_odds[n]) for n in range(traits)]


class Inclusion(NamedTuple):
    """A draw of where one trait has local effects."""

    involved: Tensor  # z  [chains, nodes]
    involved_ends: Tensor  # 0, 1 or 2  [chains, pairs]
    included: Tensor  # whether b is not zero  [chains, pairs]


def draw_local(state: CalibratedState, sums: Sums, step: CalibratedStep) -> CalibratedState:
    """Draw each trait's b, z and their priors in turn, given Z and the other traits' b.

    `sums` are the kernels' `pair_sums`, whose first feature is Z's.
    """
    trait_slices = step.model.trait_slices
    joint_precision, joint_linear = sums
    precision = joint_precision[:, 1:, 1:]
    linear = joint_linear[:, 1:] - joint_precision[:, 0, 1:] * state.shared[:, None]
    local = state.local.clone()
    slab_precision = state.local_precision.clone()
    indicators = Indicators.by_trait(state, len(trait_slices))

    for trait, functions in enumerate(trait_slices):
        residual = linear[:, functions]
        if len(trait_slices) > 1:
            local[:, functions] = 0
            residual = residual - (precision[:, functions] * local[:, None]).sum(2)
        local[:, functions], slab_precision[:, functions], indicators[trait] = _draw_trait(
            sums=(precision[:, functions, functions], residual),
            old=state.local[:, functions],
            slab_precision=slab_precision[:, functions],
            indicators=indicators[trait],
            functions=functions,
            step=step,
        )

    return replace(
        state,
        local=local,
        local_precision=slab_precision,
        involved=torch.cat([of_trait.involved for of_trait in indicators], 1),
        involved_odds=torch.cat([of_trait.involved_odds for of_trait in indicators], 1),
        inclusion_odds=torch.cat([of_trait.inclusion_odds for of_trait in indicators], 1),
    )


def _draw_trait(
    sums: Sums,
    old: Tensor,
    slab_precision: Tensor,
    indicators: Indicators,
    functions: slice,
    step: CalibratedStep,
) -> tuple[Tensor, Tensor, Indicators]:
    """Draw one trait's z with b integrated out, then b, then the slab's precision and the odds."""
    model = step.model
    precision, linear = sums
    precision = add_diagonal(precision.clone(memory_format=torch.contiguous_format), slab_precision)
    evidence = slab_evidence(precision, linear, slab_precision[..., None], step)
    involved, ends, included = draw_included(indicators, evidence, step)
    was_included = old[:, 0] != 0
    local = _draw_slab(precision, linear, old, was_included, step) * included[:, None]

    # The included pairs with 0, 1 and 2 involved ends, and then the other pairs likewise.
    # Counts are whole numbers, so the order of these sums cannot matter.
    tally = local.new_zeros(len(local), 6)
    tally.scatter_add_(1, torch.where(included, ends, ends + 3), torch.ones_like(evidence))
    included_count = tally[:, :3].sum(1, keepdim=True)
    involved_count = involved.sum(1, keepdim=True)

    slab_prior = GammaPrior(model.local_prior.shape, model.local_prior.rate[functions])
    slab_precision = step.draw_precision(slab_prior, included_count, local.square().sum(-1))
    node_tally = torch.cat([involved_count, model.nodes - involved_count], 1)
    involved_odds = step.draw_odds((node_tally + model.involved_counts)[..., None])
    inclusion_odds = step.draw_odds(tally.view(-1, 2, 3) + model.inclusion_counts)
    return local, slab_precision, Indicators(involved, involved_odds, inclusion_odds)


def draw_included(indicators: Indicators, evidence: Tensor, step: CalibratedStep) -> Inclusion:
    """Draw z, and then which pairs have a b, from the pairs' log Bayes factors [chains, pairs]."""
    model = step.model
    evidence = evidence.clamp(max=_CERTAIN)
    involved = _draw_involved(indicators, evidence, step)
    ends = (involved.index_select(1, model.source) + involved.index_select(1, model.target)).long()
    log_odds = indicators.inclusion_odds.log().gather(1, ends) + evidence
    included = step.draw_logistic(model.pairs) < log_odds
    return Inclusion(involved, ends, included)


def _draw_involved(indicators: Indicators, evidence: Tensor, step: CalibratedStep) -> Tensor:
    """Draw z, one node at a time. Given the evidence, it is an Ising model on the pairs."""
    model = step.model
    odds = indicators.inclusion_odds[..., None]
    # Each pair's log marginal likelihood, with neither, one and both of its ends involved.
    neither, one, both = ((1 + odds * evidence.exp()[:, None]) / (1 + odds)).log().unbind(1)
    terms = torch.stack([one - neither, both - 2 * one + neither], 1)
    field, coupling = model.by_nodes(terms).unbind(1)
    threshold = step.draw_logistic(model.nodes) - indicators.involved_odds.log() - field.sum(-1)
    return step.kernels.draw_indicators(threshold, coupling, indicators.involved)


def slab_evidence(precision: Tensor, linear: Tensor, prior: Tensor, step: Step) -> Tensor:
    """The log Bayes factor of a normal effect against none, [chains, pairs].

    It is (linear' precision^-1 linear + log det prior - log det precision) / 2. `precision`
    [chains, d, d, pairs] includes the diagonal `prior` [chains, d, 1], and `linear` is [chains, d,
    pairs].
    """
    cholesky_diagonal, whitened = step.kernels.whiten(precision, linear[:, :, None])
    return (whitened[:, :, 0].square() + (prior / cholesky_diagonal.square()).log()).sum(1) / 2


def _draw_slab(
    precision: Tensor, linear: Tensor, old: Tensor, was_included: Tensor, step: Step
) -> Tensor:
    """Draw every pair's b as if it were included, [chains, d, pairs].

    Only where a pair was included is `old` a draw from this same conditional, so only there may
    the draw be over-relaxed.
    """
    relax = was_included[:, None].to(old.dtype) * step.relax
    noise = step.rng.normal(*old.shape[1:]) * (1 - relax.square()).sqrt()
    linear = linear * (1 - relax)
    moved = step.kernels.draw_gaussian(precision, linear[:, :, None], noise[:, :, None])
    return moved[:, :, 0] + old * relax
