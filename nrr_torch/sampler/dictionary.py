"""The dictionary W, which the loadings mix into every region's mean."""

from dataclasses import replace

import torch
from torch import Tensor

from nrr_torch.model.state import CalibratedState, GroupedState, State
from nrr_torch.sampler.groups import collapse, draw_group_effects, own_centres, to_subjects
from nrr_torch.sampler.step import CalibratedStep, Step, add_diagonal


def _curve_values(state: State, step: Step) -> Tensor:
    """The part of W that follows the trait, [chains, dictionary, rank, subjects]."""
    values = step.kernels.matmul(state.curves.flatten(1, 2), step.model.functions)
    return values.unflatten(1, state.curves.shape[1:3])


def dictionary_values(state: State, step: Step) -> Tensor:
    """W at each subject, [chains, dictionary, rank * subjects]."""
    if isinstance(state, CalibratedState):
        return state.factors.flatten(2)
    return _curve_values(state, step).flatten(2)


def draw_curves(state: State, step: Step) -> Tensor:
    """Draw the paper's W. The Kronecker precision has one block for each basis function."""
    model, matmul = step.model, step.kernels.matmul
    across = state.loadings.mT
    precision = add_diagonal(matmul(across, state.loadings)[..., None] * model.energy, 1.0)
    projected = matmul(across, state.coordinates.flatten(2)).view(len(across), -1, model.subjects)
    linear = matmul(projected, model.functions.T).view(state.curves.shape)
    return step.draw_gaussian(precision, linear, state.curves)


def draw_factors(state: CalibratedState, step: CalibratedStep) -> Tensor:
    """Draw each subject's own W, which scatters around the curves with variance 1."""
    matmul = step.kernels.matmul
    across = state.loadings.mT * state.scatter_precision[..., None]
    precision = add_diagonal(matmul(across, state.loadings)[..., None], 1.0)
    centred = (state.coordinates - own_centres(state, step)).flatten(2)
    linear = matmul(across, centred).view(state.factors.shape) + _curve_values(state, step)
    if isinstance(state, GroupedState):
        linear += to_subjects(state.group_factors, step)
    return step.draw_gaussian(precision.expand(-1, -1, -1, linear.shape[-1]), linear, state.factors)


def draw_factor_curves(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Draw each function's scale with its weights integrated out, and then the weights."""
    model, matmul, factors = step.model, step.kernels.matmul, state.factors.flatten(1, 2)
    if isinstance(state, GroupedState):
        each = torch.ones_like(factors.mT), factors.mT
        square, side = collapse(each, model.functions, state.group_factor_precision, step)
        gram, linear = square[..., 0], side.mT
    else:
        gram, linear = model.gram[None], matmul(factors, model.functions.T)
    curves, sd = state.curves.flatten(1, 2).clone(), state.curve_sd.clone()
    for some in model.uncorrelated:
        curves[..., some] = 0
        rest = linear[..., some] - matmul(curves, gram[..., some])
        energy = gram.diagonal(dim1=1, dim2=2)[:, some]
        sd[:, some], curves[..., some] = _draw_scaled(
            energy, rest, model.function_scales[some], step
        )
    state = replace(state, curve_sd=sd, curves=curves.view(state.curves.shape))
    return _draw_group_factors(state, step) if isinstance(state, GroupedState) else state


def _draw_scaled(
    energy: Tensor, linear: Tensor, scales: Tensor, step: CalibratedStep
) -> tuple[Tensor, Tensor]:
    """Scales [chains, functions] and weights like `linear` [chains, items, functions]."""
    prior = step.model.curve_prior
    options = scales[:, None] * prior.sds
    inflation = 1 + energy[..., None] * options.square()
    squares = linear.mT.contiguous().square().sum(-1, keepdim=True)
    evidence = (squares * (options.square() / inflation) - linear.shape[1] * inflation.log()) / 2
    rung = (evidence + prior.log_weights + step.draw_gumbel(*options.shape)).argmax(-1)
    sd = prior.sds[rung] * scales
    row = sd[:, None]
    return sd, step.draw_normal(1 + energy[:, None] * row.square(), linear * row) * row


def _draw_group_factors(state: GroupedState, step: CalibratedStep) -> GroupedState:
    rest = (state.factors - _curve_values(state, step)).flatten(1, 2).mT
    own = draw_group_effects(torch.ones_like(rest), rest, state.group_factor_precision, step)
    squares, prior = own.square().flatten(1).sum(1, keepdim=True), step.model.group_factor_prior
    return replace(
        state,
        group_factors=own.mT.contiguous().view(state.group_factors.shape),
        group_factor_precision=step.draw_precision(prior, own[0].numel(), squares),
    )
