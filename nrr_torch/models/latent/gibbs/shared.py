"""The pair effects Z, which all subjects share."""

from dataclasses import replace

from torch import Tensor

from nrr_torch.models.latent.gibbs.groups import draw_group_edges, pair_sums
from nrr_torch.models.latent.gibbs.local import draw_local
from nrr_torch.models.latent.state import CalibratedState, GroupedState, State
from nrr_torch.models.latent.step import CalibratedStep, Proposed, Step, Sums


def shared_prior(state: State, step: Step) -> tuple[Tensor | float, Tensor | float]:
    """The mean and the precision of Z."""
    if isinstance(state, CalibratedState):
        return state.shared_mean, state.shared_precision
    return step.model.prior.mu_z, step.model.prior.sigma_z**-2


def draw_shared(state: State, sums: Sums, step: Step) -> Tensor:
    """Draw Z given any b, from the kernels' `pair_sums`, whose first feature is Z's."""
    joint_precision, joint_linear = sums
    mean, prior_precision = shared_prior(state, step)
    linear = joint_linear[:, 0]
    if isinstance(state, CalibratedState):
        linear = linear - (joint_precision[:, 0, 1:] * state.local).sum(1)
    precision = joint_precision[:, 0, 0] + prior_precision
    return step.draw_normal(precision, linear + mean * prior_precision, state.shared)


def draw_shared_prior(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Draw the mean of Z over the pairs, and then its precision."""
    model = step.model
    prior = model.prior
    mean = step.draw_normal(
        state.shared_precision * model.pairs + prior.sigma_z**-2,
        state.shared_precision * state.shared.sum(1, keepdim=True) + prior.mu_z / prior.sigma_z**2,
    )
    squares = (state.shared - mean).square().sum(1, keepdim=True)
    precision = step.draw_precision(model.shared_prior, model.pairs, squares)
    return replace(state, shared_mean=mean, shared_precision=precision)


def draw_pair_effects(state: State, step: Step) -> State | Proposed:
    """Draw Z, and then any b and e, from one pass over the edges."""
    sums, edge_sums = pair_sums(state, step)
    state = replace(state, shared=draw_shared(state, sums, step))
    if isinstance(state, CalibratedState):
        state = draw_local(state, sums, step)
    if isinstance(state, GroupedState) and edge_sums:
        return draw_group_edges(state, edge_sums, step)
    return state
