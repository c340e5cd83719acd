"""Moves that leave every link as it is, so that the priors alone decide them.

A constant can pass between Z and all the subjects' levels, and another between M and all their
factors. Weighted edges pin each sum so tightly that the other updates hardly move along it.
"""

from dataclasses import replace

import torch

from nrr_torch.model.state import CalibratedState, GroupedState
from nrr_torch.sampler.dictionary import factor_mean
from nrr_torch.sampler.groups import collapse
from nrr_torch.sampler.step import CalibratedStep, add_diagonal


def slide_levels(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Add one amount to each cell's u in every subject, and take it from Z."""
    model, matmul, prior = step.model, step.kernels.matmul, state.cell_precision[..., None]
    mean = matmul(matmul(state.block_effects, model.members).mT, model.functions)
    own = (mean - state.cell_effects) * prior
    weight, linear = state.cell_precision * model.subjects, own.sum(-1)
    if isinstance(state, GroupedState):
        each = prior.expand_as(own).mT.contiguous(), own.mT.contiguous()
        sums = collapse(each, model.features[:1], state.group_cell_precision, step)
        weight, linear = (x.view(linear.shape) for x in sums)
    running = (state.shared - state.shared_mean).index_select(1, model.by_cell).double().cumsum(1)
    above = torch.nn.functional.pad(running, (1, 0)).index_select(1, model.cell_ends).diff().float()
    linear = linear + above * state.shared_precision
    amount = step.draw_normal(weight + model.cell_sizes * state.shared_precision, linear)
    return replace(
        state,
        shared=state.shared - amount.index_select(1, model.cell),
        cell_effects=state.cell_effects + amount[..., None],
    )


def slide_factors(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Add one amount to every subject's factors, and take what it does to Y from M."""
    model, matmul = step.model, step.kernels.matmul
    across = state.loadings.mT / model.prior.centre_sd**2
    precision = add_diagonal(matmul(across, state.loadings)[..., None], float(model.subjects))
    linear = matmul(across, state.centres) + (factor_mean(state, step) - state.factors).sum(-1)
    noise = step.rng.normal(*linear.shape[1:], 1)
    amount = step.kernels.draw_gaussian(precision, linear[..., None], noise)
    centres = state.centres - matmul(state.loadings, amount[..., 0])
    return replace(state, centres=centres, factors=state.factors + amount)
