"""Hamiltonian Monte Carlo (Neal 2011) for the mean network, with the augmentation integrated out.

The edges fix each pair's level Z_l + M_v . M_u, but say little of how the two terms share it, and
the Gibbs updates move one only as far as the other allows. Here the variables are those levels, M,
and the mean of Z. Every subject's Y moves with M.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nrr_torch.models.latent.state import CalibratedState
from nrr_torch.models.latent.step import CalibratedStep, Proposed

_LEAPFROGS = 10
# A step is at most this times the number of variables to the power -1/4, in units of their sds.
_STEP = 2.6
# What an edge that never varies is taken to say of its level.
_LEAST_INFORMATION = 0.2


class _Posterior:
    """The density of a position: M, the levels and Z's mean, side by side as [chains, size]."""

    def __init__(self, state: CalibratedState, step: CalibratedStep) -> None:
        self._state, self._step, model = state, step, step.model
        self.sizes = [state.centres[0].numel(), model.pairs, 1]
        self._predictor = model.predictor(state)  # its Z is overwritten

    def _products(self, centres: Tensor) -> Tensor:
        square = self._step.kernels.matmul(centres, centres.mT)
        return square.flatten(1).index_select(1, self._step.model.pair_entries)

    def start(self) -> Tensor:
        state = self._state
        levels = state.shared + self._products(state.centres)
        return torch.cat([state.centres.flatten(1), levels, state.shared_mean], 1)

    def terms(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """M, Z and Z's mean."""
        flat, levels, mean = position.split(self.sizes, 1)
        centres = flat.view(self._state.centres.shape).contiguous()
        return centres, levels - self._products(centres), mean

    def gradient(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """That of the log density, and the log-likelihood itself."""
        (centres, shared, mean), state = self.terms(position), self._state
        model, kernels = self._step.model, self._step.kernels
        self._predictor.pair_effects[:, 0] = shared
        likelihood, of_centres, of_levels = kernels.score_translated(
            self._predictor, centres - state.centres
        )
        pull = (shared - mean).mul_(state.shared_precision)
        of_centres -= kernels.matmul(model.by_nodes(of_levels.sub_(pull)), centres)
        of_centres -= centres / model.centre_sd**2
        of_mean = pull.sum(1, keepdim=True) - (mean - model.prior.mu_z) / model.prior.sigma_z**2
        return torch.cat([of_centres.flatten(1), of_levels, of_mean], 1), likelihood

    def energy(self, position: Tensor, momentum: Tensor, likelihood: Tensor) -> Tensor:
        (centres, shared, mean), model = self.terms(position), self._step.model
        standard = [
            momentum,
            centres.flatten(1) / model.centre_sd,
            (shared - mean) * self._state.shared_precision.sqrt(),
            (mean - model.prior.mu_z) / model.prior.sigma_z,
        ]
        return torch.cat(standard, 1).square().to(likelihood.dtype).sum(1) / 2 - likelihood


def move_mean_network(state: CalibratedState, step: CalibratedStep) -> Proposed:
    posterior = _Posterior(state, step)
    position, size = posterior.start(), sum(posterior.sizes)
    # The step's size varies, so that some proposals suit a cohort that the masses do not.
    scale = (1 - step.rng.uniform(1).square() * 0.75) * (_STEP * size**-0.25)
    stride, momentum = scale / _masses(state, step).sqrt(), step.rng.normal(size)
    gradient, likelihood = posterior.gradient(position)
    before = posterior.energy(position, momentum, likelihood)
    for number in range(_LEAPFROGS):
        momentum += gradient.mul_(stride if number else stride / 2)
        position += stride * momentum
        gradient, likelihood = posterior.gradient(position)
    after = posterior.energy(position, momentum + gradient * stride / 2, likelihood)
    accepted = step.rng.uniform(1).log() < (before - after)[:, None]

    centres, shared, mean = posterior.terms(position)
    centres = torch.where(accepted[..., None], centres, state.centres)
    moved = replace(
        state,
        centres=centres,
        coordinates=state.coordinates + (centres - state.centres)[..., None],
        shared=torch.where(accepted, shared, state.shared),
        shared_mean=torch.where(accepted, mean, state.shared_mean),
    )
    return Proposed(moved, accepted)


def _masses(state: CalibratedState, step: CalibratedStep) -> Tensor:
    """Each variable's rough precision given the others. It may depend on none of them."""
    model, information, precision = step.model, step.model.information, state.shared_precision
    spread = state.loadings.contiguous().square().sum(2) + 1 / state.scatter_precision
    of_nodes = step.kernels.matmul(spread[:, None], model.by_nodes(information))[:, 0]
    of_nodes = of_nodes + precision * (model.regions * model.centre_sd**2) + model.centre_sd**-2
    masses = [
        of_nodes[..., None].expand(state.centres.shape).flatten(1),
        information + precision + _LEAST_INFORMATION,
        precision * model.pairs + model.prior.sigma_z**-2,
    ]
    return torch.cat(masses, 1)
