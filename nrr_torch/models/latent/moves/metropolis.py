"""Metropolis steps for each pair's intercept Z, with the augmentation integrated out."""

from dataclasses import replace

import torch
from torch import Tensor

from nrr_torch.models.latent.gibbs.shared import shared_prior
from nrr_torch.models.latent.state import State
from nrr_torch.models.latent.step import Proposed, Step

# The sds of the proposals.
_BINARY_SD = 3.0  # about right for a Z that only its prior holds in place
_COUNT_SD = 1.5  # for a count's Z, in sds of its noise
_LOG_SCALE_SD = 0.5  # for the log of that noise's sd


def step_binary_intercepts(state: State, step: Step) -> Proposed:
    """Propose a random-walk step for each pair's Z.

    An edge that everyone has, or no one, says only that its Z is far out. Its Polya-Gamma variables
    still hold Z tightly, so the Gibbs draw takes hundreds of sweeps to cross that range.
    """
    model = step.model
    shift = step.rng.normal(model.pairs) * _BINARY_SD
    log_ratio = step.kernels.score_shifted(model.predictor(state), shift)
    log_ratio -= _log_prior_lost(state, shift, step)
    accepted = step.rng.uniform(model.pairs).log() < log_ratio
    return Proposed(replace(state, shared=state.shared + shift * accepted), accepted)


def step_count_intercepts(state: State, step: Step) -> Proposed:
    """Propose a step for each pair's Z and noise.

    Mostly zeros say only how many of the noise's sds the predictor lies below 0, yet the values
    that were imputed for them hold both in place. So half the pairs move Z alone, and the others
    rescale their mean linear predictor and their noise together.
    """
    model = step.model
    old_precision = state.noise_precision
    assert old_precision is not None
    latent_term = _latent_term_of_mean(state, step)

    normal = step.rng.normal(model.pairs)
    moves_alone = step.rng.uniform(model.pairs) < 0.5
    log_scale = torch.where(moves_alone, 0.0, normal * _LOG_SCALE_SD)
    scale = log_scale.exp()
    shift_alone = normal * _COUNT_SD / old_precision.sqrt()
    shift_rescaled = (scale - 1) * (state.shared + latent_term)
    shift = torch.where(moves_alone, shift_alone, shift_rescaled)
    new_precision = old_precision / scale.square()

    log_ratio = step.kernels.score_shifted(model.predictor(state), shift, new_precision)
    log_ratio -= _log_prior_lost(state, shift, step)
    # The noise's prior, with the Jacobian of both changes.
    prior = model.noise_prior
    log_ratio += log_scale * (1 - 2 * prior.shape) - prior.rate * (new_precision - old_precision)
    accepted = step.rng.uniform(model.pairs).log() < log_ratio
    state = replace(
        state,
        shared=state.shared + shift * accepted,
        noise_precision=torch.where(accepted, new_precision, old_precision),
    )
    return Proposed(state, accepted)


def _latent_term_of_mean(state: State, step: Step) -> Tensor:
    """Y_v . Y_u at the subjects' mean coordinates, [chains, pairs]."""
    mean = state.coordinates.mean(-1)
    sources = mean.index_select(1, step.model.source)
    targets = mean.index_select(1, step.model.target)
    return (sources * targets).sum(-1)


def _log_prior_lost(state: State, shift: Tensor, step: Step) -> Tensor:
    """How far each pair's log prior falls if its Z moves by `shift`, [chains, pairs]."""
    mean, precision = shared_prior(state, step)
    return precision * shift * (state.shared - mean + shift / 2)
