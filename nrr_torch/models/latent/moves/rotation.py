"""A move that rotates each subject's coordinates.

No rotation changes a product of two of a subject's coordinates, so only the prior tells one from
another. The edges hold each node in place given the rest, so the Gibbs updates, which move one node
at a time, take hundreds of sweeps to turn a subject.
"""

from dataclasses import replace

import torch

from nrr_torch.models.latent.gibbs.dictionary import draw_factors, factor_system
from nrr_torch.models.latent.state import CalibratedState
from nrr_torch.models.latent.step import CalibratedStep


def rotate_subjects(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Rotate Y with the subjects' factors W integrated out, and then draw those afresh."""
    model, matmul, loadings = step.model, step.kernels.matmul, state.loadings
    # Y's mean, as coefficients of the features  [chains, nodes, rank * features]
    slopes = matmul(loadings, state.curves.flatten(2)).unflatten(2, (model.rank, -1))
    mean = torch.cat([state.centres[..., None], slopes], 3).flatten(2)
    # Its covariance is G G' + I / lambda, which Woodbury's identity inverts.
    across, precision = factor_system(state, step)
    linear = matmul(across, mean)[..., None]
    shared = step.kernels.draw_gaussian(precision, linear, torch.zeros_like(linear))[..., 0]
    pull = (mean - matmul(loadings, shared)) * state.scatter_precision[..., None]
    target = matmul(pull.view(len(pull), -1, len(model.features)), model.features)

    noise = step.rng.normal(model.rank**2, model.subjects)
    uniform = step.rng.uniform(1 + model.rank * (model.rank - 1) // 2, model.subjects)
    rows = state.coordinates
    rotated = step.kernels.draw_rotated(rows, target.view(rows.shape), model.planes, noise, uniform)
    state = replace(state, coordinates=rotated)
    return replace(state, factors=draw_factors(state, replace(step, relax=0.0)))
