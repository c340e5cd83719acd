"""The dictionary W, the loadings G that mix it into every region's mean, and their shrinkage."""

from torch import Tensor

from nrr_torch.models.latent.constants import GammaPrior
from nrr_torch.models.latent.gibbs.groups import own_centres, to_subjects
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
    """Draw the paper's W. The Kronecker precision has one block for each basis function."""
    model, matmul = step.model, step.kernels.matmul
    across = state.loadings.mT
    precision = add_diagonal(matmul(across, state.loadings)[..., None] * model.energy, 1.0)
    projected = matmul(across, state.coordinates.flatten(2)).view(len(across), -1, model.subjects)
    linear = matmul(projected, model.functions.T).view(state.curves.shape)
    return step.draw_gaussian(precision, linear, state.curves)


def factor_mean(state: CalibratedState, step: CalibratedStep) -> Tensor:
    """What each subject's own W scatters around, with variance 1."""
    mean = _curve_values(state, step)
    if isinstance(state, GroupedState):
        mean += to_subjects(state.group_factors, step)
    if state.mode_loadings is not None and state.modes is not None:
        mean += step.kernels.matmul(state.mode_loadings, state.modes).view(mean.shape)
    return mean


def factor_system(state: CalibratedState, step: CalibratedStep) -> tuple[Tensor, Tensor]:
    """lambda G', and the precision of a column of W given Y, [chains, K, K, 1]."""
    across = state.loadings.mT * state.scatter_precision[..., None]
    return across, add_diagonal(step.kernels.matmul(across, state.loadings)[..., None], 1.0)


def draw_factors(state: CalibratedState, step: CalibratedStep) -> Tensor:
    """Draw each subject's own W."""
    matmul, (across, precision) = step.kernels.matmul, factor_system(state, step)
    centred = (state.coordinates - own_centres(state, step)).flatten(2)
    linear = matmul(across, centred).view(state.factors.shape) + factor_mean(state, step)
    return step.draw_gaussian(precision.expand(-1, -1, -1, linear.shape[-1]), linear, state.factors)


def draw_loadings(state: State, step: Step) -> Tensor:
    """Draw every region's row of G. They share one precision."""
    values, matmul = dictionary_values(state, step), step.kernels.matmul
    weighted, response = values, state.coordinates
    if isinstance(state, CalibratedState):
        weighted = values * state.scatter_precision[..., None]
        response = response - own_centres(state, step)
    gram, linear = matmul(weighted, values.mT), matmul(response.flatten(2), weighted.mT).mT
    return step.draw_columns(gram, state.shrinkage, linear, state.loadings.mT).mT


def draw_shrinkage(state: State, step: Step) -> Tensor:
    """Draw each loading column's precision from its Gamma conditional."""
    prior = GammaPrior(step.model.shrinkage_shape, step.model.shrinkage_rate)
    squares = state.loadings.mT.contiguous().square().sum(-1)
    return step.draw_precision(prior, step.model.nodes, squares)
