"""The dictionary W, the loadings G that mix it into every region's mean, and their shrinkage."""

from torch import Tensor

from nrr_torch.models.latent.constants import GammaPrior
from nrr_torch.models.latent.gibbs.groups import subject_centres, to_subjects
from nrr_torch.models.latent.state import CalibratedState, GroupedState, State
from nrr_torch.models.latent.step import CalibratedStep, Step, add_diagonal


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
    """Draw the paper's W, as its coefficients in the Gaussian process's basis.

    The functions are orthogonal over the subjects, so the Kronecker precision has one block for
    each: I + G'G sum_i f_j(x_i)^2.
    """
    model = step.model
    matmul = step.kernels.matmul
    gram = matmul(state.loadings.mT, state.loadings)
    precision = add_diagonal(gram[..., None] * model.function_squares, 1.0)
    projected = matmul(state.loadings.mT, state.coordinates.flatten(2))  # G'Y
    projected = projected.view(len(projected), -1, model.subjects)
    linear = matmul(projected, model.functions.T).view(state.curves.shape)
    return step.draw_gaussian(precision, linear, state.curves)


def factor_mean(state: CalibratedState, step: CalibratedStep) -> Tensor:
    """The prior mean of each subject's own W, whose prior variance is 1."""
    mean = _curve_values(state, step)
    if isinstance(state, GroupedState):
        mean += to_subjects(state.group_factors, step)
    if state.mode_loadings is not None and state.modes is not None:
        mean += step.kernels.matmul(state.mode_loadings, state.modes).view(mean.shape)
    return mean


def factor_system(state: CalibratedState, step: CalibratedStep) -> tuple[Tensor, Tensor]:
    """The regression of Y on G: its projection lambda G', and its precision I + lambda G'G.

    They are [chains, dictionary, nodes] and [chains, dictionary, dictionary, 1].
    """
    projection = state.loadings.mT * state.scatter_precision[..., None]
    gram = step.kernels.matmul(projection, state.loadings)
    return projection, add_diagonal(gram[..., None], 1.0)


def draw_factors(state: CalibratedState, step: CalibratedStep) -> Tensor:
    """Draw each subject's own W, by regressing its Y - M on G."""
    projection, precision = factor_system(state, step)
    centred = (state.coordinates - subject_centres(state, step)).flatten(2)
    projected = step.kernels.matmul(projection, centred).view(state.factors.shape)
    linear = projected + factor_mean(state, step)
    precision = precision.expand(-1, -1, -1, step.model.subjects)
    return step.draw_gaussian(precision, linear, state.factors)


def draw_loadings(state: State, step: Step) -> Tensor:
    """Draw every region's row of G, by regressing its Y on W. The rows share one precision."""
    factors = dictionary_values(state, step)
    weighted_factors = factors
    response = state.coordinates
    if isinstance(state, CalibratedState):
        weighted_factors = factors * state.scatter_precision[..., None]
        response = response - subject_centres(state, step)
    gram = step.kernels.matmul(weighted_factors, factors.mT)
    linear = step.kernels.matmul(response.flatten(2), weighted_factors.mT).mT
    return step.draw_columns(gram, state.shrinkage, linear, state.loadings.mT).mT


def draw_shrinkage(state: State, step: Step) -> Tensor:
    """Draw each loading column's precision from its Gamma conditional."""
    prior = GammaPrior(step.model.shrinkage_shape, step.model.shrinkage_rate)
    squares = state.loadings.mT.contiguous().square().sum(-1)
    return step.draw_precision(prior, step.model.nodes, squares)
