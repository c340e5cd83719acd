"""The trait's effect c on whole blocks, and each subject's random intercept u in each cell."""

from dataclasses import replace

import torch
from torch import Tensor

from nrr_torch.models.latent.gibbs.groups import collapse, draw_group_effects, to_subjects
from nrr_torch.models.latent.state import CalibratedState, GroupedState
from nrr_torch.models.latent.step import CalibratedStep, Step, Sums


def draw_cells(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Draw the block effects with u integrated out, then u, then its precision.

    A subject's random intercept caps what any number of that subject's edges can say about a block.
    """
    model = step.model
    cell_sums = step.kernels.cell_sums(step.augmented, model.predictor(state))
    weight, linear = _integrate_out_intercepts(state, cell_sums)
    block_effects, rungs = _draw_blocks(state, _regression_sums(state, weight, linear, step), step)
    mean = cell_means(block_effects, step)

    if isinstance(state, GroupedState):
        residual = linear - weight * mean.mT
        of_groups = draw_group_effects(weight, residual, state.group_cell_precision, step)
        of_groups = of_groups.mT.contiguous()  # [chains, cells, groups]
        squares = of_groups.square().sum(-1)
        precision = step.draw_precision(model.cell_prior, of_groups.shape[2], squares)
        state = replace(state, group_cell_precision=precision)
        mean = mean + to_subjects(of_groups, step)

    deviations = _draw_deviations(state, cell_sums, mean, step)
    cell_effects = mean + deviations
    squares = deviations.square().sum(-1)
    return replace(
        state,
        block_effects=block_effects,
        block_rungs=rungs,
        cell_effects=cell_effects,
        cell_precision=step.draw_precision(model.cell_prior, model.subjects, squares),
    )


def draw_random_intercepts(state: CalibratedState, step: CalibratedStep) -> Tensor:
    """Draw u alone, as `draw_cells` does, for subjects who share a group with no one."""
    cell_sums = step.kernels.cell_sums(step.augmented, step.model.predictor(state))
    mean = cell_means(state.block_effects, step)
    return mean + _draw_deviations(state, cell_sums, mean, step)


def cell_means(block_effects: Tensor, step: CalibratedStep) -> Tensor:
    """The part of u that block effects give, [chains, cells, subjects]."""
    matmul = step.kernels.matmul
    by_cell = matmul(block_effects, step.model.members)  # [chains, functions, cells]
    return matmul(by_cell.mT, step.model.functions)


def _integrate_out_intercepts(state: CalibratedState, cell_sums: Sums) -> Sums:
    """What each subject says of the prior mean of its u, [chains, subjects, cells]."""
    weight, linear = cell_sums
    prior_precision = state.cell_precision[..., None]
    share = prior_precision / (weight + prior_precision)
    return (weight * share).mT, (linear * share).mT


def _regression_sums(
    state: CalibratedState, weight: Tensor, linear: Tensor, step: CalibratedStep
) -> Sums:
    """What all the subjects say of each cell's coefficients, with any groups integrated out.

    The precision is [chains, functions, functions, cells].
    """
    model = step.model
    if isinstance(state, GroupedState):
        return collapse((weight, linear), model.functions, state.group_cell_precision, step)
    size = len(model.functions)
    precision = step.kernels.matmul(model.function_products, weight).unflatten(1, (size, size))
    return precision, step.kernels.matmul(model.functions, linear)


def _draw_blocks(state: CalibratedState, sums: Sums, step: CalibratedStep) -> tuple[Tensor, Tensor]:
    """Draw each trait's block effects and their rungs in turn, given the other traits'."""
    model = step.model
    prior = model.block_prior
    precision, linear = sums
    blocks = len(model.members)
    effects = state.block_effects.clone()
    rungs = list(state.block_rungs.split(blocks, 1))

    for trait, functions in enumerate(model.trait_slices):
        old = effects[:, functions].clone()
        residual = linear[:, functions]
        if len(model.trait_slices) > 1:
            effects[:, functions] = 0
            of_other_traits = step.kernels.matmul(effects, model.members)
            residual = residual - (precision[:, functions] * of_other_traits[:, None]).sum(2)
        rung_scores = step.draw_gumbel(blocks, len(prior.sds)) + prior.log_weights
        noise = step.rng.normal(*old.shape[1:])
        effects[:, functions], rungs[trait] = step.kernels.draw_blocks(
            (precision[:, functions, functions], residual),
            model.ladders[trait],
            (old, rungs[trait]),
            rung_scores,
            noise,
            step.relax,
        )
    return effects, torch.cat(rungs, 1)


def _draw_deviations(state: CalibratedState, cell_sums: Sums, mean: Tensor, step: Step) -> Tensor:
    """Draw each subject's u less its prior `mean`, [chains, cells, subjects]."""
    weight, linear = cell_sums
    return step.draw_normal(weight + state.cell_precision[..., None], linear - weight * mean)
