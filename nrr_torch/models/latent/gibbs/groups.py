"""The random effects that the subjects of a group share.

A group's effect and a trait's are strongly correlated in the posterior. So every effect of a trait
is drawn with the groups' effects integrated out, and those are drawn after it.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nrr_torch.models.latent.state import CalibratedState, GroupedState, State
from nrr_torch.models.latent.step import CalibratedStep, Proposed, Step, Sums


def to_subjects(values: Tensor, step: Step) -> Tensor:
    """Give each subject its group's value: [..., groups] to [..., subjects]."""
    assert step.model.groups
    flat = values.reshape(-1, values.shape[-1]).index_select(1, step.model.groups.of)
    return flat.view(*values.shape[:-1], -1)


def subject_centres(state: CalibratedState, step: Step) -> Tensor:
    """M plus any group's coordinates, [chains, nodes, rank, subjects or 1]."""
    if isinstance(state, GroupedState):
        return to_subjects(state.group_coordinates, step).add_(state.centres[..., None])
    return state.centres[..., None]


def collapse(sums: Sums, features: Tensor, precision: Tensor, step: Step) -> Sums:
    """What the subjects say of the features' effects, with the groups' effects integrated out.

    The shapes are those of `Kernels.collapse`, but the items may share a `precision` [chains, 1].
    """
    assert step.model.groups
    _, linear = sums
    by_item = precision.expand(-1, linear.shape[-1])
    return step.kernels.collapse(sums, features, step.model.groups, by_item)


def draw_group_effects(weight: Tensor, linear: Tensor, precision: Tensor, step: Step) -> Tensor:
    """Draw effects [chains, groups, items], from each subject's terms [chains, subjects, items]."""
    assert step.model.groups
    group_weight = step.kernels.sum_groups(weight, step.model.groups)
    group_linear = step.kernels.sum_groups(linear, step.model.groups)
    return step.draw_normal(group_weight.add_(precision[:, None]), group_linear)


def pair_sums(state: State, step: Step) -> tuple[Sums, Sums | None]:
    """What the edges say of Z and b; and with groups, the `Kernels.edge_sums` that it came from."""
    predictor = step.model.predictor(state)
    if not isinstance(state, GroupedState):
        return step.kernels.pair_sums(step.augmented, predictor), None
    edge_sums = step.kernels.edge_sums(step.augmented, predictor)
    return collapse(edge_sums, predictor.features, state.group_edge_precision, step), edge_sums


def _draw_edge_effects(state: GroupedState, edge_sums: Sums, step: Step) -> tuple[Tensor, Sums]:
    """Draw e. With it comes what the edges say of it. All are [chains, groups, pairs]."""
    kernels = step.kernels
    groups = step.model.groups
    assert groups
    weight, linear = edge_sums
    predictor = step.model.predictor(state)
    # linear - weight (Z + b . f), built in place since it has a number for every edge.
    residual = kernels.matmul(-predictor.features.T, predictor.pair_effects)
    residual.mul_(weight).add_(linear)
    group_weight = kernels.sum_groups(weight, groups)
    group_linear = kernels.sum_groups(residual, groups)
    effects = step.draw_normal(group_weight + state.group_edge_precision[:, None], group_linear)
    return effects, (group_weight, group_linear)


def draw_group_edge_effects(state: GroupedState, step: Step) -> Tensor:
    """Draw e alone, as `draw_group_edges` does."""
    edge_sums = step.kernels.edge_sums(step.augmented, step.model.predictor(state))
    effects, _ = _draw_edge_effects(state, edge_sums, step)
    return effects


def draw_group_edges(state: GroupedState, edge_sums: Sums, step: CalibratedStep) -> Proposed:
    """Draw the groups' edge effects e, then their precision, and then rescale the two together.

    The edges say little of any one e, so its prior would otherwise hold its precision still.
    """
    prior = step.model.group_edge_prior
    pairs_share_precision = state.group_edge_precision.shape[1] == 1

    def total(values: Tensor) -> Tensor:
        """Sum [chains, groups, pairs] to the shape of the precision."""
        by_pair = step.kernels.matmul(values.new_ones(1, values.shape[1]), values)[:, 0]
        return by_pair.sum(1, keepdim=True) if pairs_share_precision else by_pair

    effects, (weight, linear) = _draw_edge_effects(state, edge_sums, step)
    squares = effects.square()
    count = effects[0].numel() if pairs_share_precision else effects.shape[1]
    precision = step.draw_precision(prior, count, total(squares))

    # The factor is proposed from its likelihood, and accepted by the prior of the precision.
    factor = step.draw_normal(total(weight.mul_(squares)), total(linear.mul_(effects)))
    shape_term = -(2 * prior.shape + 1) * factor.log()
    rate_term = prior.rate * precision * (1 / factor.square() - 1)
    log_ratio = shape_term - rate_term
    accepted = step.rng.uniform(factor.shape[1]).log() < log_ratio
    factor = torch.where(accepted, factor, 1.0)
    state = replace(
        state,
        group_edges=effects.mul_(factor[:, None]),
        group_edge_precision=precision / factor.square(),
    )
    return Proposed(state, accepted)
