"""The coordinates Y of each subject's regions, and what they scatter around."""

from dataclasses import replace

from torch import Tensor

from nrr_torch.models.latent.gibbs.dictionary import dictionary_values
from nrr_torch.models.latent.gibbs.groups import (
    collapse,
    draw_group_effects,
    subject_centres,
    to_subjects,
)
from nrr_torch.models.latent.state import CalibratedState, GroupedState, State
from nrr_torch.models.latent.step import CalibratedStep, RowInputs, Step


def _factor_term(state: State, step: Step) -> Tensor:
    """G W, the part of Y's mean that the factors give, [chains, nodes, rank, subjects]."""
    product = step.kernels.matmul(state.loadings, dictionary_values(state, step))
    return product.view(state.coordinates.shape)


def coordinate_prior(state: State, step: Step) -> tuple[Tensor, Tensor]:
    """Y's prior mean [chains, nodes, rank, subjects] and precision [chains, nodes]."""
    mean = _factor_term(state, step)
    if isinstance(state, CalibratedState):
        mean.add_(subject_centres(state, step))
        return mean, state.scatter_precision.expand(mean.shape[:2])
    return mean, mean.new_ones(mean.shape[:2])


def prepare_rows(state: State, step: Step) -> RowInputs:
    """Y's prior, and the noise for its next draw. Neither needs the edges."""
    mean, precision = coordinate_prior(state, step)
    return RowInputs(mean, precision, noise=step.rng.normal(*mean.shape[1:]))


def draw_coordinates(state: State, step: Step) -> Tensor:
    """Draw Y one node at a time, for all chains and subjects at once."""
    mean, precision, noise = step.row_inputs or prepare_rows(state, step)
    predictor = step.model.predictor(state)
    return step.kernels.draw_rows(step.augmented, predictor, mean, precision, noise, step.relax)


def draw_centres(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Draw M, and then the precision lambda with which Y scatters around its mean."""
    model = step.model
    # Y - G W. It is as large as Y, so each further term is taken from it in place.
    residual = _factor_term(state, step).neg_().add_(state.coordinates)
    if isinstance(state, GroupedState):
        state = _draw_centres_with_groups(state, residual, step)
        residual.sub_(to_subjects(state.group_coordinates, step))
    else:
        weight = state.scatter_precision[..., None]
        precision = weight * model.subjects + model.centre_sd**-2
        linear = weight * residual.sum(-1)
        state = replace(state, centres=step.draw_normal(precision, linear, state.centres))

    residual.sub_(state.centres[..., None])
    squares = residual.square_().flatten(1).sum(1, keepdim=True)
    scatter_precision = step.draw_precision(model.scatter_prior, residual[0].numel(), squares)
    return replace(state, scatter_precision=scatter_precision)


def _draw_centres_with_groups(
    state: GroupedState, residual: Tensor, step: CalibratedStep
) -> GroupedState:
    """Draw M with the groups' coordinates integrated out, then those, and then their precision."""
    model = step.model
    scatter_precision = state.scatter_precision[..., None]
    group_precision = state.group_scatter_precision
    # What each subject says of M plus its group's coordinates  [chains, subjects, nodes * rank]
    linear = residual.flatten(1, 2).mT.contiguous().mul_(scatter_precision)
    weight = scatter_precision.expand_as(linear).contiguous()

    intercept = model.features[:1]
    total_weight, total_linear = collapse((weight, linear), intercept, group_precision, step)
    precision = total_weight.view(state.centres.shape) + model.centre_sd**-2
    centres = step.draw_normal(precision, total_linear.view(state.centres.shape), state.centres)

    of_groups = draw_group_effects(
        weight, linear - scatter_precision * centres.flatten(1)[:, None], group_precision, step
    )
    count = of_groups[0].numel()
    squares = of_groups.square().flatten(1).sum(1, keepdim=True)
    return replace(
        state,
        centres=centres,
        group_coordinates=of_groups.mT.contiguous().view(state.group_coordinates.shape),
        group_scatter_precision=step.draw_precision(model.scatter_prior, count, squares),
    )
