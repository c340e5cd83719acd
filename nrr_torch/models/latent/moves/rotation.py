"""A move that rotates each subject's coordinates.

No rotation changes a product of two of a subject's coordinates, so only the prior tells one from
another. The edges hold each node in place given the rest, so the Gibbs updates, which move one node
at a time, take hundreds of sweeps to turn a subject.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nrr_torch.models.latent.gibbs.dictionary import draw_factors, factor_system
from nrr_torch.models.latent.state import CalibratedState
from nrr_torch.models.latent.step import CalibratedStep


def rotate_subjects(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Rotate Y with the subjects' factors W integrated out, and then draw those afresh."""
    model = step.model
    planes = model.rank * (model.rank - 1) // 2
    target = _prior_linear_term(state, step)
    noise = step.rng.normal(model.rank**2, model.subjects)
    uniform = step.rng.uniform(1 + planes, model.subjects)
    rotated = step.kernels.draw_rotated(
        state.coordinates, target, model.plane_rounds, noise, uniform
    )
    state = replace(state, coordinates=rotated)
    return replace(state, factors=draw_factors(state, replace(step, relax=0.0)))


def _prior_linear_term(state: CalibratedState, step: CalibratedStep) -> Tensor:
    """Y's prior precision times its prior mean, with W integrated out. It has Y's shape.

    No rotation changes the prior's quadratic term, so this alone decides among them.
    """
    model = step.model
    matmul = step.kernels.matmul
    # Y's mean, as coefficients of the features  [chains, nodes, rank * features]
    slopes = matmul(state.loadings, state.curves.flatten(2)).unflatten(2, (model.rank, -1))
    mean = torch.cat([state.centres[..., None], slopes], 3).flatten(2)

    # Its covariance is G G' + I / lambda, which Woodbury's identity inverts.
    projection, precision = factor_system(state, step)
    projected = matmul(projection, mean)[..., None]
    no_noise = torch.zeros_like(projected)
    solved = step.kernels.draw_gaussian(precision, projected, no_noise)[..., 0]
    coefficients = (mean - matmul(state.loadings, solved)) * state.scatter_precision[..., None]

    coefficients = coefficients.view(len(mean), -1, len(model.features))
    return matmul(coefficients, model.features).view(state.coordinates.shape)
