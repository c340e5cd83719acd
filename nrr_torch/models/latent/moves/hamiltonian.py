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
_LONGEST_STEP = 2.6
# What an edge that never varies is taken to say of its level.
_LEAST_INFORMATION = 0.2


def move_mean_network(state: CalibratedState, step: CalibratedStep) -> Proposed:
    """Propose M, Z and Z's mean by one leapfrog trajectory."""
    posterior = _Posterior(state, step)
    position = posterior.start()
    variables = position.shape[1]
    # The step's size varies, so that some proposals suit a cohort that the masses do not.
    step_size = (1 - step.rng.uniform(1).square() * 0.75) * (_LONGEST_STEP * variables**-0.25)
    # The masses go into each variable's stride, so the momentum is standard normal.
    stride = step_size / _masses(state, step).sqrt()
    momentum = step.rng.normal(variables)

    gradient, log_likelihood = posterior.gradient(position)
    energy_before = posterior.energy(position, momentum, log_likelihood)
    for leapfrog in range(_LEAPFROGS):
        momentum += gradient.mul_(stride / 2 if leapfrog == 0 else stride)
        position += stride * momentum
        gradient, log_likelihood = posterior.gradient(position)
    momentum = momentum + gradient * stride / 2
    energy_after = posterior.energy(position, momentum, log_likelihood)
    accepted = step.rng.uniform(1).log() < (energy_before - energy_after)[:, None]

    centres, shared, shared_mean = posterior.unpack(position)
    centres = torch.where(accepted[..., None], centres, state.centres)
    moved = replace(
        state,
        centres=centres,
        coordinates=state.coordinates + (centres - state.centres)[..., None],
        shared=torch.where(accepted, shared, state.shared),
        shared_mean=torch.where(accepted, shared_mean, state.shared_mean),
    )
    return Proposed(moved, accepted)


class _Posterior:
    """The density of a position: M, the levels and Z's mean, side by side as [chains, size]."""

    def __init__(self, state: CalibratedState, step: CalibratedStep) -> None:
        self._state = state
        self._model = step.model
        self._kernels = step.kernels
        self._sizes = [state.centres[0].numel(), step.model.pairs, 1]
        self._predictor = step.model.predictor(state)  # its Z is overwritten

    def _products(self, centres: Tensor) -> Tensor:
        """M_v . M_u for each pair, [chains, pairs]."""
        gram = self._kernels.matmul(centres, centres.mT)
        return gram.flatten(1).index_select(1, self._model.entry_of_pair)

    def start(self) -> Tensor:
        """The state's own position."""
        state = self._state
        levels = state.shared + self._products(state.centres)
        return torch.cat([state.centres.flatten(1), levels, state.shared_mean], 1)

    def unpack(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """M, Z and Z's mean at a position."""
        flat_centres, levels, shared_mean = position.split(self._sizes, 1)
        centres = flat_centres.view(self._state.centres.shape).contiguous()
        return centres, levels - self._products(centres), shared_mean

    def gradient(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of the log density, like `position`, and the log-likelihood [chains]."""
        model = self._model
        prior = model.prior
        centres, shared, shared_mean = self.unpack(position)
        self._predictor.pair_effects[:, 0] = shared
        log_likelihood, in_centres, in_shared = self._kernels.score_translated(
            self._predictor, centres - self._state.centres
        )
        prior_pull = (shared - shared_mean).mul_(self._state.shared_precision)
        in_levels = in_shared.sub_(prior_pull)
        # With the levels held still, Z_l falls as M_v . M_u rises.
        in_centres -= self._kernels.matmul(model.by_nodes(in_levels), centres)
        in_centres -= centres / model.centre_sd**2
        in_mean = prior_pull.sum(1, keepdim=True) - (shared_mean - prior.mu_z) / prior.sigma_z**2
        return torch.cat([in_centres.flatten(1), in_levels, in_mean], 1), log_likelihood

    def energy(self, position: Tensor, momentum: Tensor, log_likelihood: Tensor) -> Tensor:
        """The Hamiltonian [chains]: the kinetic energy less the log density."""
        model = self._model
        centres, shared, shared_mean = self.unpack(position)
        standard_normals = [
            momentum,
            centres.flatten(1) / model.centre_sd,
            (shared - shared_mean) * self._state.shared_precision.sqrt(),
            (shared_mean - model.prior.mu_z) / model.prior.sigma_z,
        ]
        squares = torch.cat(standard_normals, 1).square().to(log_likelihood.dtype).sum(1)
        return squares / 2 - log_likelihood


def _masses(state: CalibratedState, step: CalibratedStep) -> Tensor:
    """Each variable's rough precision given the others. It may depend on none of them."""
    model = step.model
    precision = state.shared_precision
    # Each node's coordinates vary this much among the subjects  [chains, nodes]
    variance = state.loadings.contiguous().square().sum(2) + 1 / state.scatter_precision
    from_edges = step.kernels.matmul(variance[:, None], model.by_nodes(model.information))[:, 0]
    of_nodes = from_edges + precision * (model.regions * model.centre_sd**2) + model.centre_sd**-2
    of_centres = of_nodes[..., None].expand(state.centres.shape).flatten(1)
    of_levels = model.information + precision + _LEAST_INFORMATION
    of_mean = precision * model.pairs + model.prior.sigma_z**-2
    return torch.cat([of_centres, of_levels, of_mean], 1)
