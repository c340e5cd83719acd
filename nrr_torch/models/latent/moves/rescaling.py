"""A Metropolis move that multiplies the whole predictor, and every scale in the model with it.

Most edges are nearly always or nearly never present. The likelihood hardly cares how far out
their predictors lie, but the Polya-Gamma variables hold each in place, so the Gibbs updates alone
take thousands of sweeps to find the overall scale. This move uses the likelihood itself.

The predictor is multiplied by e^t, and each field of the state by e^(power t).
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.kernels.predictor import LinearPredictor
from nrr_torch.models.latent.constants import CalibratedConstants, GammaPrior
from nrr_torch.models.latent.state import FACTS, CalibratedState, GroupedState
from nrr_torch.models.latent.step import CalibratedStep, Proposed

POWERS = {name: facts.power for name, facts in FACTS.items() if facts.power}
# With little data the proposal would be wild, so it is given at least this much information.
_LEAST_INFORMATION = 4.0


class _Prior(NamedTuple):
    """The log prior along the move, its Jacobian included: slope t - sum(sizes e^(powers t)).

    Only the top of each hierarchy counts. What lies below keeps its size relative to its scale.
    """

    slope: Tensor  # [chains]
    sizes: Tensor  # [chains, 4]
    powers: Tensor  # [4]


class _Point(NamedTuple):
    """The log posterior at one t, and the normal proposal that starts there. Each is [chains]."""

    log_density: Tensor
    proposal_mean: Tensor
    proposal_precision: Tensor


def rescale(state: CalibratedState, step: CalibratedStep) -> Proposed:
    """Propose an over-relaxed Newton step in t, which is nearly always accepted."""
    predictor = step.model.predictor(state)
    prior = _prior(state, step.model)
    noise = step.rng.normal()
    here = _examine(torch.zeros_like(noise), predictor, prior, step)
    t = (here.proposal_mean + noise / here.proposal_precision.sqrt()).to(noise.dtype)
    there = _examine(t, predictor, prior, step)

    # Twice the log of the density of proposing 0 from t, over that of proposing t from 0.
    hastings = (
        (there.proposal_precision / here.proposal_precision).log()
        - there.proposal_precision * there.proposal_mean.square()
        + noise.square()
    )
    accepted = step.rng.uniform().log() < there.log_density - here.log_density + hastings / 2
    t = torch.where(accepted, t, 0.0)
    return Proposed(_rescaled(state, t), accepted[:, None])


def _examine(t: Tensor, predictor: LinearPredictor, prior: _Prior, step: CalibratedStep) -> _Point:
    log_likelihood, slope, information = step.kernels.score_scaled(predictor, t.exp())
    terms = prior.sizes * (prior.powers * t[:, None]).exp()
    slope = slope + prior.slope - (terms * prior.powers).sum(1)
    information = information + (terms * prior.powers.square()).abs().sum(1)
    information = information.clamp(min=_LEAST_INFORMATION)
    return _Point(
        log_density=log_likelihood + (prior.slope * t - terms.sum(1)),
        proposal_mean=t + (1 - step.relax) * slope / information,
        proposal_precision=information / (1 - step.relax**2),
    )


def _rescaled(state: CalibratedState, t: Tensor) -> CalibratedState:
    """The state whose linear predictor is e^t times this one's, for `t` [chains]."""
    factors = {power: (power * t).exp() for power in set(POWERS.values())}
    changes = {}
    for name, power in POWERS.items():
        if hasattr(state, name):
            values = getattr(state, name)
            other_axes = [1] * (values.ndim - 1)
            changes[name] = values * factors[power].view(-1, *other_axes)
    return replace(state, **changes)


def _gamma_priors(state: CalibratedState, model: CalibratedConstants) -> dict[str, GammaPrior]:
    """The prior of each precision that the move rescales, by its field."""
    priors = {
        "scatter_precision": model.scatter_prior,
        "shrinkage": GammaPrior(model.shrinkage_shape, model.shrinkage_rate),
        "shared_precision": model.shared_prior,
        "local_precision": model.local_prior,
        "cell_precision": model.cell_prior,
    }
    if isinstance(state, GroupedState):
        priors["group_scatter_precision"] = model.scatter_prior
        priors["group_cell_precision"] = model.cell_prior
        priors["group_edge_precision"] = model.group_edge_prior
    return priors


def _prior(state: CalibratedState, model: CalibratedConstants) -> _Prior:
    prior = model.prior
    zero = torch.zeros_like(state.shared_mean[:, 0])
    size_by_power = dict.fromkeys((-2, -1, 1, 2), zero)  # as in `model.rescaling_powers`
    # The Jacobian of the terms whose priors are fixed normals: c, the mean of Z, and M.
    slope = zero + (state.block_effects[0].numel() + 1 + state.centres[0].numel() / 2)

    for name, gamma in _gamma_priors(state, model).items():
        precisions = getattr(state, name)
        power = int(POWERS[name])
        slope = slope + gamma.shape * (power * precisions.shape[1])
        size_by_power[power] = size_by_power[power] + (gamma.rate * precisions).sum(1)

    standard_mean = state.shared_mean[:, 0] / prior.sigma_z
    centre_squares = state.centres.flatten(1).square().sum(1) / model.centre_sd**2
    by_rung = model.block_precisions.expand(len(zero), -1, -1)
    block_squares = state.block_effects.square() * by_rung.gather(2, model.function_rungs(state))
    size_by_power[1] = centre_squares / 2 - standard_mean * (prior.mu_z / prior.sigma_z)
    size_by_power[2] = (standard_mean.square() + block_squares.flatten(1).sum(1)) / 2
    sizes = torch.stack(list(size_by_power.values()), 1)
    return _Prior(slope, sizes, model.rescaling_powers)
