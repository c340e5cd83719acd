"""Draws from the prior, and edges given a state: the model read forwards.

It shares no code with the sampler's updates, so that each can check the other.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.kernels.protocol import Stream
from nrr_torch.models.latent.constants import CalibratedConstants, Constants, GammaPrior, Mixture
from nrr_torch.models.latent.state import CalibratedState, GroupedState, State


def draw_prior(model: Constants, rng: Stream) -> State:
    """Draw a state from the prior, independently for each chain of the stream."""
    shrinkage_prior = GammaPrior(model.shrinkage_shape, model.shrinkage_rate)
    shrinkage = _draw_gamma(shrinkage_prior, model.dictionary, rng)
    loadings = rng.normal(model.nodes, model.dictionary) / shrinkage.sqrt()[:, None]
    if not isinstance(model, CalibratedConstants):
        paper_state = _draw_paper_terms(model, loadings, shrinkage, rng)
        return replace(paper_state, noise_precision=_draw_noise_precision(model, rng))

    state = _draw_calibrated_terms(model, loadings, shrinkage, rng)
    state = replace(state, noise_precision=_draw_noise_precision(model, rng))
    if model.groups:
        state = _add_groups(model, state, model.groups.of, rng)
    if model.principal_factors:
        state = _add_principal_factors(model, state, rng)
    return state


def draw_values(model: Constants, state: State, rng: Stream) -> Tensor:
    """Draw each chain's own edges, [chains, pairs, subjects], as `Family.draw` gives them."""
    precision = None if state.noise_precision is None else state.noise_precision[..., None]
    return model.family.draw(model.predictor(state).values(), precision, rng)


def draw_edges(model: Constants, state: State, rng: Stream) -> Tensor:
    """Draw each chain's own edges, as `Kernels.observe` takes them."""
    return model.family.encoded(draw_values(model, state, rng))


def _draw_gamma(prior: GammaPrior, count: int, rng: Stream) -> Tensor:
    """[chains, count]"""
    ones = torch.ones_like(rng.uniform(count))  # only a stream's draws tell how many chains it has
    return rng.gamma(prior.shape, prior.rate * ones)


def _draw_rungs(mixture: Mixture, count: int, rng: Stream) -> Tensor:
    """Positions in `mixture.sds`, [chains, count]."""
    return (rng.uniform(count, 1) > mixture.log_weights.exp().cumsum(0)[:-1]).sum(-1)


def _draw_odds(counts: Tensor, rng: Stream) -> Tensor:
    """p / (1 - p) for p ~ Beta(counts[0], counts[1])."""
    on, off = counts
    on = _draw_gamma(GammaPrior(on, torch.ones_like(on)), on.numel(), rng)
    off = _draw_gamma(GammaPrior(off, torch.ones_like(off)), off.numel(), rng)
    return on / off


def _draw_curve_sd(model: CalibratedConstants, rng: Stream) -> Tensor:
    """The prior sd of w, or of v, [chains, functions]."""
    rungs = _draw_rungs(model.curve_prior, len(model.functions), rng)
    return model.curve_prior.sds[rungs] * model.function_scales


def _draw_noise_precision(model: Constants, rng: Stream) -> Tensor | None:
    return _draw_gamma(model.noise_prior, model.pairs, rng) if model.family.weighted else None


def _mix(loadings: Tensor, factors: Tensor) -> Tensor:
    """G W, [chains, nodes, rank, subjects or groups]."""
    return torch.einsum("cvk,ckri->cvri", loadings, factors)


def _draw_paper_terms(model: Constants, loadings: Tensor, shrinkage: Tensor, rng: Stream) -> State:
    curves = rng.normal(model.dictionary, model.rank, len(model.functions))
    means = _mix(loadings, curves @ model.functions)
    return State(
        shared=model.prior.mu_z + model.prior.sigma_z * rng.normal(model.pairs),
        coordinates=means + rng.normal(model.nodes, model.rank, model.subjects),
        loadings=loadings,
        curves=curves,
        shrinkage=shrinkage,
    )


class _Indicators(NamedTuple):
    """Where one trait has local effects."""

    involved_odds: Tensor  # [chains, 1]
    inclusion_odds: Tensor  # [chains, 3]
    involved: Tensor  # bool [chains, nodes]
    included: Tensor  # bool [chains, pairs]


def _draw_indicators(model: CalibratedConstants, rng: Stream) -> _Indicators:
    involved_odds = _draw_odds(model.involved_counts, rng)
    inclusion_odds = _draw_odds(model.inclusion_counts, rng)
    involved = rng.uniform(model.nodes) < involved_odds / (1 + involved_odds)
    involved_ends = involved[:, model.source].long() + involved[:, model.target]
    odds = inclusion_odds.gather(1, involved_ends)
    included = rng.uniform(model.pairs) < odds / (1 + odds)
    return _Indicators(involved_odds, inclusion_odds, involved, included)


def _draw_calibrated_terms(
    model: CalibratedConstants, loadings: Tensor, shrinkage: Tensor, rng: Stream
) -> CalibratedState:
    functions = len(model.functions)
    traits = len(model.trait_slices)
    blocks, cells = model.members.shape

    # The latent space: w, W, M and Y.
    curve_sd = _draw_curve_sd(model, rng)
    curves = rng.normal(model.dictionary, model.rank, functions) * curve_sd[:, None, None]
    factors = curves @ model.functions + rng.normal(model.dictionary, model.rank, model.subjects)
    centres = model.centre_sd * rng.normal(model.nodes, model.rank)
    means = centres[..., None] + _mix(loadings, factors)
    scatter_precision = _draw_gamma(model.scatter_prior, 1, rng)
    scatter = rng.normal(*means.shape[1:]) / scatter_precision.sqrt()[..., None, None]

    # The prior of Z.
    shared_mean = model.prior.mu_z + model.prior.sigma_z * rng.normal(1)
    shared_precision = _draw_gamma(model.shared_prior, 1, rng)

    # The effects on single edges, b.
    indicators = [_draw_indicators(model, rng) for _ in range(traits)]
    included = torch.stack([of_trait.included for of_trait in indicators], 1)
    local_precision = _draw_gamma(model.local_prior, functions, rng)
    slab = rng.normal(functions, model.pairs) / local_precision.sqrt()[..., None]

    # The effects on blocks, c, and the random intercepts u.
    block_rungs = _draw_rungs(model.block_prior, traits * blocks, rng)
    block_sd = model.block_prior.sds[block_rungs].unflatten(1, (traits, blocks))[:, model.trait_of]
    block_effects = rng.normal(functions, blocks) * block_sd * model.function_scales[:, None]
    cell_precision = _draw_gamma(model.cell_prior, cells, rng)
    cell_deviations = rng.normal(cells, model.subjects) / cell_precision.sqrt()[..., None]

    return CalibratedState(
        shared=shared_mean + rng.normal(model.pairs) / shared_precision.sqrt(),
        coordinates=means + scatter,
        loadings=loadings,
        curves=curves,
        shrinkage=shrinkage,
        centres=centres,
        factors=factors,
        curve_sd=curve_sd,
        scatter_precision=scatter_precision,
        shared_mean=shared_mean,
        shared_precision=shared_precision,
        local=slab * included[:, model.trait_of],
        local_precision=local_precision,
        involved=torch.cat([of_trait.involved for of_trait in indicators], 1).to(slab.dtype),
        involved_odds=torch.cat([of_trait.involved_odds for of_trait in indicators], 1),
        inclusion_odds=torch.cat([of_trait.inclusion_odds for of_trait in indicators], 1),
        block_effects=block_effects,
        block_rungs=block_rungs,
        cell_effects=(block_effects @ model.members).mT @ model.functions + cell_deviations,
        cell_precision=cell_precision,
    )


def _add_groups(
    model: CalibratedConstants, state: CalibratedState, group: Tensor, rng: Stream
) -> GroupedState:
    """Draw the groups' effects, and add them to the terms of the subjects in each `group`."""
    groups = int(group.max()) + 1
    cells = model.members.shape[1]
    edge_precisions = model.pairs if model.family.weighted else 1
    factor_precision = _draw_gamma(model.group_factor_prior, 1, rng)
    scatter_precision = _draw_gamma(model.scatter_prior, 1, rng)
    cell_precision = _draw_gamma(model.cell_prior, cells, rng)
    edge_precision = _draw_gamma(model.group_edge_prior, edge_precisions, rng)

    factor_sd = factor_precision.rsqrt()[..., None, None]
    scatter_sd = scatter_precision.rsqrt()[..., None, None]
    factors = rng.normal(model.dictionary, model.rank, groups) * factor_sd
    scatter = rng.normal(model.nodes, model.rank, groups) * scatter_sd
    cell_effects = rng.normal(cells, groups) * cell_precision.rsqrt()[..., None]
    edge_effects = rng.normal(groups, model.pairs) * edge_precision.rsqrt()[:, None]

    coordinates = scatter + _mix(state.loadings, factors)
    state = replace(
        state,
        factors=state.factors + factors[..., group],
        coordinates=state.coordinates + coordinates[..., group],
        cell_effects=state.cell_effects + cell_effects[..., group],
    )
    return GroupedState(
        **state.tensors(),
        group_factors=factors,
        group_factor_precision=factor_precision,
        group_coordinates=scatter,
        group_scatter_precision=scatter_precision,
        group_cell_precision=cell_precision,
        group_edges=edge_effects,
        group_edge_precision=edge_precision,
    )


def _add_principal_factors(
    model: CalibratedConstants, state: CalibratedState, rng: Stream
) -> CalibratedState:
    """Draw U, v and h, and add U h to every subject's factors."""
    principal = model.principal_factors
    precision = _draw_gamma(model.principal_prior, principal, rng)
    loadings = rng.normal(model.dictionary * model.rank, principal) / precision[:, None].sqrt()
    curve_sd = _draw_curve_sd(model, rng)
    curves = rng.normal(principal, len(model.functions)) * curve_sd[:, None]
    scores = rng.normal(principal, model.subjects)  # h, less the part that follows v
    if isinstance(state, GroupedState) and model.groups:
        group_precision = _draw_gamma(model.group_factor_prior, 1, rng)
        of_groups = rng.normal(principal, len(model.groups)) * group_precision.rsqrt()[..., None]
        scores = scores + of_groups[..., model.groups.of]
        state = replace(state, group_modes=of_groups, group_mode_precision=group_precision)

    factors = (loadings @ (curves @ model.functions + scores)).view(state.factors.shape)
    return replace(
        state,
        factors=state.factors + factors,
        coordinates=state.coordinates + _mix(state.loadings, factors),
        curves=state.curves + (loadings @ curves).view(state.curves.shape),
        mode_loadings=loadings,
        mode_precision=precision,
        mode_curves=curves,
        mode_sd=curve_sd,
        modes=scores,
    )
