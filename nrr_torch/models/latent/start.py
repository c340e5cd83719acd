"""Where the chains start: each somewhere else, so that their agreement means something."""

from dataclasses import replace

import torch
from torch import Tensor

from nrr_torch.cohort.pairs import to_matrices, to_pairs
from nrr_torch.models.latent.constants import CalibratedConstants
from nrr_torch.models.latent.gibbs.coordinates import coordinate_prior
from nrr_torch.models.latent.state import CalibratedState, GroupedState, State
from nrr_torch.models.latent.step import CalibratedStep, Step

# Added to the variance with which a weighted edge's noise starts.
VARIANCE_FLOOR = 0.25
# The groups' effects start small, so that Y first takes up what it can explain. Those on binary
# edges start large: while they are too small, a group counts as several people.
_BINARY_GROUP_EDGE_SD = 1.5


def starting_state(edges: Tensor, step: Step) -> State:
    """A first state, with Z near each pair's own level, and the rest at random."""
    model = step.model
    rng = step.rng
    levels, variances = model.family.pair_levels(edges)
    noise = rng.normal(model.nodes, model.rank, model.subjects)
    loadings = rng.normal(model.nodes, model.dictionary) * 0.3
    state = State(
        shared=model.constant(levels) + rng.normal(model.pairs) * 0.5,
        coordinates=noise,  # until their prior mean is known
        loadings=loadings,
        curves=rng.normal(model.dictionary, model.rank, len(model.functions)),
        shrinkage=torch.ones_like(loadings[:, 0]),
    )
    if variances is not None:
        precision = torch.ones_like(state.shared) / model.constant(variances + VARIANCE_FLOOR)
        state = replace(state, noise_precision=precision)

    if isinstance(model, CalibratedConstants):
        state = _add_calibrated_terms(state, levels, step)
        if model.principal_factors:
            state = _add_principal_factors(state, step)
        if model.groups:
            state = _add_groups(state, len(model.groups), step)
    prior_mean, _ = coordinate_prior(state, step)
    return replace(state, coordinates=prior_mean + noise * 0.5)


def _filled(state: State, value: float, *shape: int) -> Tensor:
    """[chains, *shape], with the state's dtype and device."""
    return state.shared.new_full((len(state.shared), *shape), value)


def _spectral_embedding(levels: Tensor, rank: int, directed: bool) -> Tensor:
    """Coordinates [nodes, rank] whose products come closest to the centred levels."""
    matrix = to_matrices(levels - levels.mean(), 0, directed)
    if directed:
        senders, values, receivers = torch.linalg.svd(matrix)
        leading = (torch.cat([senders, receivers.T]) * values.sqrt())[:, :rank]
    else:
        values, vectors = torch.linalg.eigh(matrix)
        leading = (vectors * values.clamp(min=0).sqrt()).flip(1)[:, :rank]
    return torch.nn.functional.pad(leading, (0, rank - leading.shape[1]))


def _mean_network(state: State, levels: Tensor, step: CalibratedStep) -> tuple[Tensor, Tensor]:
    """Starting values of M, and of Z as what M leaves of each pair's level.

    M is the mean network's leading directions, each chain at its own scale and with its own noise.
    From pure noise, a chain can lock a weak direction in and a strong one out.
    """
    model = step.model
    scale = 0.7 + 0.7 * step.rng.uniform(1, 1)
    centres = model.constant(_spectral_embedding(levels, model.rank, model.directed)) * scale
    centres = centres + step.rng.normal(model.nodes, model.rank) * 0.5
    senders = centres[:, : model.regions]
    receivers = centres[:, -model.regions :]
    explained = to_pairs(step.kernels.matmul(senders, receivers.mT), model.directed)
    # The data fix the scale of a weighted edge's linear predictor.
    level_scale = 1.0 if model.family.weighted else 1.3 * scale[:, 0]
    return centres, state.shared * level_scale - explained


def _add_calibrated_terms(state: State, levels: Tensor, step: CalibratedStep) -> CalibratedState:
    """The calibrated model's state, with no effect of any trait."""
    model = step.model
    rng = step.rng
    traits = len(model.trait_slices)
    functions = len(model.functions)
    blocks, cells = model.members.shape
    centres, shared = _mean_network(state, levels, step)
    ones = _filled(state, 1.0, 1)
    return CalibratedState(
        shared=shared,
        noise_precision=state.noise_precision,
        coordinates=state.coordinates,
        loadings=state.loadings * 0.3,
        curves=torch.zeros_like(state.curves),
        shrinkage=state.shrinkage,
        centres=centres,
        factors=rng.normal(model.dictionary, model.rank, model.subjects),
        curve_sd=ones * model.function_scales * model.curve_prior.sds[0],
        scatter_precision=ones * 4,
        shared_mean=ones * float(levels.mean()),
        shared_precision=ones / model.prior.sigma_z**2,
        local=_filled(state, 0.0, functions, model.pairs),
        local_precision=ones / (model.prior.edge_sd * model.function_scales).square(),
        # The chains start with different regions involved, and with many more than are expected.
        involved=(rng.uniform(traits * model.nodes) < 0.5).to(ones.dtype),
        involved_odds=_filled(state, 1.0, traits),
        inclusion_odds=ones * model.constant([0.001, 0.01, 0.2] * traits),
        block_effects=_filled(state, 0.0, functions, blocks),
        block_rungs=_filled(state, 0, traits * blocks).long(),
        cell_effects=_filled(state, 0.0, cells, model.subjects),
        cell_precision=_filled(state, 10.0, cells),
    )


def _add_principal_factors(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    model = step.model
    principal = model.principal_factors
    return replace(
        state,
        mode_loadings=step.rng.normal(model.dictionary * model.rank, principal) * 0.05,
        mode_precision=_filled(state, 10.0, principal),
        mode_curves=_filled(state, 0.0, principal, len(model.functions)),
        mode_sd=state.curve_sd.clone(),
        modes=step.rng.normal(principal, model.subjects),
    )


def _add_groups(state: CalibratedState, groups: int, step: CalibratedStep) -> GroupedState:
    model = step.model
    if model.family.weighted:
        edge_sd = 0.0
        edge_precision = _filled(state, 10.0, model.pairs)
    else:
        edge_sd = _BINARY_GROUP_EDGE_SD
        edge_precision = _filled(state, edge_sd**-2, 1)
    grouped = GroupedState(
        **state.tensors(),
        group_factors=_filled(state, 0.0, model.dictionary, model.rank, groups),
        group_factor_precision=_filled(state, 2.0, 1),
        group_coordinates=_filled(state, 0.0, model.nodes, model.rank, groups),
        group_scatter_precision=_filled(state, 10.0, 1),
        group_cell_precision=_filled(state, 10.0, model.members.shape[1]),
        group_edges=step.rng.normal(groups, model.pairs) * edge_sd,
        group_edge_precision=edge_precision,
    )
    if not model.principal_factors:
        return grouped
    return replace(
        grouped,
        group_modes=_filled(state, 0.0, model.principal_factors, groups),
        group_mode_precision=_filled(state, 2.0, 1),
    )
