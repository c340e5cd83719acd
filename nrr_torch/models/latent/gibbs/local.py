"""The trait's effect b on single edges, and the regions that those edges gather in."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.models.latent.constants import GammaPrior
from nrr_torch.models.latent.state import CalibratedState
from nrr_torch.models.latent.step import CalibratedStep, Step, add_diagonal

# Past this log Bayes factor the odds of inclusion are beyond float32's reach of certainty.
_CERTAIN = 50.0


class Indicators(NamedTuple):
    """One trait's part of the state's fields with these names."""

    involved: Tensor
    involved_odds: Tensor
    inclusion_odds: Tensor

    @classmethod
    def of_each(cls, state: CalibratedState, traits: int) -> list["Indicators"]:
        parts = (getattr(state, name).chunk(traits, 1) for name in cls._fields)
        return [cls(*own) for own in zip(*parts, strict=True)]


def draw_local(
    state: CalibratedState, sums: tuple[Tensor, Tensor], step: CalibratedStep
) -> CalibratedState:
    """Draw each trait's terms in turn, given the other traits'."""
    traits, square = step.model.traits, sums[0][:, 1:, 1:]
    linear = sums[1][:, 1:] - sums[0][:, 0, 1:] * state.shared[:, None]
    local, precision = state.local.clone(), state.local_precision.clone()
    indicators = Indicators.of_each(state, len(traits))
    for trait, some in enumerate(traits):
        old, rest = state.local[:, some], linear[:, some]
        if len(traits) > 1:
            local[:, some] = 0
            rest = rest - (square[:, some] * local[:, None]).sum(2)
        local[:, some], precision[:, some], indicators[trait] = _draw_trait(
            (square[:, some, some], rest), old, precision[:, some], indicators[trait], some, step
        )
    joined = Indicators(*(torch.cat(each, 1) for each in zip(*indicators, strict=True)))
    return replace(state, local=local, local_precision=precision, **joined._asdict())


def _draw_trait(
    sums: tuple[Tensor, Tensor],
    old: Tensor,
    prior: Tensor,
    indicators: Indicators,
    functions: slice,
    step: CalibratedStep,
) -> tuple[Tensor, Tensor, Indicators]:
    """Draw z with b integrated out, then b, then their priors' parameters."""
    model, linear = step.model, sums[1]
    precision = add_diagonal(sums[0].clone(memory_format=torch.contiguous_format), prior)
    evidence = slab_evidence(precision, linear, prior[..., None], step)
    involved, ends, included = draw_included(indicators, evidence, step)
    local = draw_slab(precision, linear, old, old[:, 0] != 0, step) * included[:, None]

    # Counts are whole numbers, so the order of these sums cannot matter.
    tally = local.new_zeros(len(local), 6)
    tally.scatter_add_(1, torch.where(included, ends, ends + 3), torch.ones_like(evidence))
    count, on = tally[:, :3].sum(1, keepdim=True), involved.sum(1, keepdim=True)
    scale_prior = GammaPrior(model.local_prior.shape, model.local_prior.rate[functions])
    prior = step.draw_precision(scale_prior, count, local.square().sum(-1))
    involved_odds = step.draw_odds(
        (torch.cat([on, model.nodes - on], 1) + model.involved_counts)[..., None]
    )
    inclusion_odds = step.draw_odds(tally.view(-1, 2, 3) + model.inclusion_counts)
    return local, prior, Indicators(involved, involved_odds, inclusion_odds)


def draw_included(
    indicators: Indicators, evidence: Tensor, step: CalibratedStep
) -> tuple[Tensor, Tensor, Tensor]:
    """From the edges' log Bayes factors: z, each pair's involved ends, and which pairs have a b."""
    model, evidence = step.model, evidence.clamp(max=_CERTAIN)
    involved = _draw_involved(indicators, evidence, step)
    ends = (involved.index_select(1, model.source) + involved.index_select(1, model.target)).long()
    log_odds = indicators.inclusion_odds.log().gather(1, ends) + evidence
    return involved, ends, step.draw_logistic(model.pairs) < log_odds


def _draw_involved(state: Indicators, evidence: Tensor, step: CalibratedStep) -> Tensor:
    """Given the edges' evidence, the z are an Ising model, with a coupling for each edge."""
    model, odds = step.model, state.inclusion_odds[..., None]
    neither, one, both = ((1 + odds * evidence.exp()[:, None]) / (1 + odds)).log().unbind(1)
    terms = torch.stack([one - neither, both - 2 * one + neither], 1)
    alone, together = model.by_nodes(terms).unbind(1)
    threshold = step.draw_logistic(model.nodes) - state.involved_odds.log() - alone.sum(-1)
    return step.kernels.draw_indicators(threshold, together, state.involved)


def slab_evidence(precision: Tensor, linear: Tensor, prior: Tensor, step: Step) -> Tensor:
    """The log Bayes factor of a normal effect against none, [chains, items].

    `precision` [chains, d, d, items] includes the diagonal `prior` [chains, d, 1], and `linear` is
    [chains, d, items].
    """
    roots, white = step.kernels.whiten(precision, linear[:, :, None])
    return (white[:, :, 0].square() + (prior / roots.square()).log()).sum(1) / 2


def draw_slab(precision: Tensor, linear: Tensor, old: Tensor, kept: Tensor, step: Step) -> Tensor:
    """Draw the effects [chains, d, items], just after their priors were chosen afresh.

    Only where an item `kept` its prior is `old` a draw from this same conditional, so only there
    may the draw be over-relaxed.
    """
    relax = kept[:, None].to(old.dtype) * step.relax
    noise = step.rng.normal(*old.shape[1:]) * (1 - relax.square()).sqrt()
    side = linear * (1 - relax)
    moved = step.kernels.draw_gaussian(precision, side[:, :, None], noise[:, :, None])
    return moved[:, :, 0] + old * relax
