"""Moves that leave every linear predictor as it is, so that the priors alone decide them.

For weighted edges the likelihood identifies only Z + u, so a translation move adds a constant to
one and subtracts it from the other. Others do the same for M and the subjects' factors, or their
principal scores. A rescaling move trades those scores' size against that of their loadings.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nrr_torch.models.latent.constants import CalibratedConstants, GammaPrior
from nrr_torch.models.latent.gibbs.cells import cell_means
from nrr_torch.models.latent.gibbs.dictionary import factor_mean
from nrr_torch.models.latent.gibbs.groups import collapse, to_subjects
from nrr_torch.models.latent.state import CalibratedState, GroupedState
from nrr_torch.models.latent.step import CalibratedStep, Sums, add_diagonal


def translate_intercepts(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Add one amount to each cell's u in every subject, and take it from Z."""
    model = step.model
    weight, linear = _intercept_prior_sums(state, step)
    excess = _sum_by_cell(state.shared - state.shared_mean, model)
    linear = linear + excess * state.shared_precision
    amount = step.draw_normal(weight + model.cell_sizes * state.shared_precision, linear)
    return replace(
        state,
        shared=state.shared - amount.index_select(1, model.cell),
        cell_effects=state.cell_effects + amount[..., None],
    )


def _intercept_prior_sums(state: CalibratedState, step: CalibratedStep) -> Sums:
    """What u's prior says of an amount that is added to it in every subject, [chains, cells]."""
    model = step.model
    precision = state.cell_precision[..., None]
    pull = (cell_means(state.block_effects, step) - state.cell_effects) * precision
    weight = state.cell_precision * model.subjects
    linear = pull.sum(-1)
    if not isinstance(state, GroupedState):
        return weight, linear
    by_subject = precision.expand_as(pull).mT.contiguous(), pull.mT.contiguous()
    intercept = model.features[:1]
    weight, linear = collapse(by_subject, intercept, state.group_cell_precision, step)
    return weight.view(state.cell_precision.shape), linear.view(state.cell_precision.shape)


def _sum_by_cell(values: Tensor, model: CalibratedConstants) -> Tensor:
    """Sum [chains, pairs] to [chains, cells], as differences of a float64 running sum."""
    running = values.index_select(1, model.pairs_by_cell).double().cumsum(1)
    running = torch.nn.functional.pad(running, (1, 0))
    return running.index_select(1, model.cell_starts).diff().float()


def translate_factors(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Add one amount to every subject's factors, and take what it does to Y from M."""
    model = step.model
    matmul = step.kernels.matmul
    projection = state.loadings.mT / model.centre_sd**2
    precision = add_diagonal(matmul(projection, state.loadings)[..., None], float(model.subjects))
    from_centres = matmul(projection, state.centres)
    from_factors = (factor_mean(state, step) - state.factors).sum(-1)
    linear = from_centres + from_factors
    noise = step.rng.normal(*linear.shape[1:], 1)
    amount = step.kernels.draw_gaussian(precision, linear[..., None], noise)
    centres = state.centres - matmul(state.loadings, amount[..., 0])
    return replace(state, centres=centres, factors=state.factors + amount)


def translate_scores(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Add one amount to every subject's h, and take what it does to Y from M."""
    model = step.model
    matmul = step.kernels.matmul
    mode_loadings = state.mode_loadings
    assert mode_loadings is not None and state.modes is not None
    chains = len(mode_loadings)
    # G U, the change in Y for a unit of each score  [chains, nodes * rank, principal]
    slopes = matmul(state.loadings, mode_loadings.reshape(chains, model.dictionary, -1))
    slopes = slopes.view(chains, -1, model.principal_factors)

    projection = slopes.mT / model.centre_sd**2
    precision = add_diagonal(matmul(projection, slopes)[..., None], float(model.subjects))
    from_centres = matmul(projection, state.centres.reshape(chains, -1, 1))
    linear = from_centres - _score_residuals(state, step).sum(-1, keepdim=True)
    noise = step.rng.normal(model.principal_factors, 1, 1)
    amount = step.kernels.draw_gaussian(precision, linear[..., None], noise)[..., 0]
    return replace(
        state,
        modes=state.modes + amount,
        factors=state.factors + matmul(mode_loadings, amount).view(*state.factors.shape[:3], 1),
        centres=state.centres - matmul(slopes, amount).view(state.centres.shape),
    )


def rescale_scores(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Multiply each h and its mean, and divide its column of U and that column's prior sd."""
    assert state.mode_curves is not None and state.mode_precision is not None
    assert state.modes is not None and state.mode_loadings is not None
    standardised = _standardised_score_terms(state, step)
    # The square of the factor then has a Gamma conditional, as if it were their precision.
    shape, rate = step.model.principal_prior
    prior = GammaPrior(shape, rate * state.mode_precision)
    square = step.draw_precision(prior, standardised.shape[2], standardised.square().sum(-1))
    factor = square.sqrt()[..., None]

    changes = {}
    if isinstance(state, GroupedState) and state.group_modes is not None:
        changes["group_modes"] = state.group_modes * factor
    return replace(
        state,
        modes=state.modes * factor,
        mode_curves=state.mode_curves * factor,
        mode_loadings=state.mode_loadings / factor.mT,
        mode_precision=state.mode_precision * square,
        **changes,
    )


def _standardised_score_terms(state: CalibratedState, step: CalibratedStep) -> Tensor:
    """Everything that h is made of, each over its prior sd, [chains, principal, terms]."""
    assert state.mode_curves is not None and state.mode_sd is not None
    terms = [_score_residuals(state, step), state.mode_curves / state.mode_sd[:, None]]
    if isinstance(state, GroupedState):
        assert state.group_modes is not None and state.group_mode_precision is not None
        terms.append(state.group_modes * state.group_mode_precision.sqrt()[..., None])
    return torch.cat(terms, 2)


def _score_residuals(state: CalibratedState, step: CalibratedStep) -> Tensor:
    """The part of h that is standard normal, [chains, principal, subjects]."""
    assert state.modes is not None
    if isinstance(state, GroupedState) and state.group_modes is not None:
        return state.modes - to_subjects(state.group_modes, step)
    return state.modes.contiguous()
