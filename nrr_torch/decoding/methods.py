"""The ways to weight the edges. Each gives weights [pairs, targets] that predict the targets."""

from collections.abc import Callable

import torch
from scipy.special import stdtrit
from torch import Tensor

from nrr_torch.decoding.adjustment import Adjusted
from nrr_torch.estimates.algebra import coarse_span, inner_products
from nrr_torch.estimates.generalised import regress_on
from nrr_torch.estimates.random_effects import members_by_size
from nrr_torch.models.discriminant import Discriminant

Method = Callable[[Adjusted], Tensor]

# Ridge's penalties, as powers of ten times a scan's mean sum of squares.
_PENALTY_POWERS = (-3, 3, 25)
_CPM_P = 0.01


def confounds_alone(training: Adjusted) -> Tensor:
    return torch.zeros(training.edges.shape[1], training.targets.shape[1])


def model(training: Adjusted) -> Tensor:
    """The marginal model, turned round by Bayes' rule.

    Let the targets' functions x have variance 1, and the edges be B'x + noise. With the weights
    W = B S^-1, the best linear prediction of x is (I + W B')^-1 W edges.
    """
    scans = len(training.edges)
    functions = coarse_span(training.targets / training.targets.norm().clamp(min=1e-300))
    functions = functions * scans**0.5
    count = functions.shape[1]
    if not count or not training.edges.any():
        return confounds_alone(training)

    regression = regress_on(
        training.edges.clone(), functions, training.confounds, training.group, training.device
    )
    discriminant = Discriminant(regression, training.regions, training.directed)
    effects, weights = discriminant.of(discriminant.estimates.coefficients)
    to_slopes = regression.mapping()[1 : 1 + count, -count:]
    slopes = to_slopes @ effects.double()
    to_scores = to_slopes @ weights.double()
    to_functions = torch.linalg.solve(torch.eye(count) + to_scores @ slopes.T, to_scores)
    to_targets = functions.T @ training.targets / scans
    return ((to_functions / regression.unit).T @ to_targets).float()


def ridge(training: Adjusted) -> Tensor:
    """Ridge regression, with the penalty that best predicts each group from all the others.

    The confounds are not penalised. With P = (K + penalty)^-1 in the space that they leave, a
    group's errors are P_gg^-1 (P y)_g, so nothing is refitted.
    """
    edges = training.edges
    residual_space = torch.linalg.qr(training.confounds, mode="complete").Q
    residual_space = residual_space[:, training.confounds.shape[1] :]
    residual_space = residual_space.to(training.device)
    kernel = residual_space.T @ inner_products(edges, training.device).double() @ residual_space
    eigenvalues, eigenvectors = torch.linalg.eigh(kernel)
    eigenvalues = eigenvalues.cpu()
    axes = (residual_space @ eigenvectors).cpu()  # [scans, freedom]
    penalties = eigenvalues.mean().clamp(min=1e-30) * torch.logspace(*_PENALTY_POWERS)
    inverses = 1 / (eigenvalues.clamp(min=0) + penalties[:, None])  # [penalties, freedom]
    duals = axes @ (inverses[..., None] * (axes.T @ training.targets))  # P y

    squared_errors = torch.zeros(len(penalties), dtype=torch.float64)
    for members in members_by_size(training.group):
        of_members = axes[members]  # [groups, size, freedom]
        blocks = torch.stack([of_members * inverse @ of_members.mT for inverse in inverses])
        # A group that the confounds fit exactly has no error to judge by.
        least = 1e-9 * inverses.mean(1)[:, None, None, None] * torch.eye(members.shape[1])
        errors = torch.linalg.solve(blocks + least, duals[:, members])
        squared_errors += errors.square().sum((1, 2, 3))
    return edges.T @ duals[squared_errors.argmin()].float()


def cpm(training: Adjusted) -> Tensor:
    """Connectome-based predictive modelling (Shen et al. 2017).

    Each target is regressed on two sums: of the edges that rise with it at p < 0.01, and of those
    that fall.
    """
    edges = training.edges
    freedom = len(edges) - training.confounds.shape[1] - 1
    least_t = float(stdtrit(freedom, 1 - _CPM_P / 2))
    least_r = least_t / (freedom + least_t**2) ** 0.5
    lengths = edges.norm(dim=0).clamp(min=1e-20)
    weights = []
    for target in training.targets.T:
        r = (target / target.norm().clamp(min=1e-300)).float() @ edges / lengths
        chosen = torch.stack([r > least_r, r < -least_r], 1).float()
        slopes = torch.linalg.pinv((edges @ chosen).double()) @ target
        weights.append(chosen @ slopes.float())
    return torch.stack(weights, 1)


METHODS: dict[str, Method] = {
    "model": model,
    "confounds": confounds_alone,
    "ridge": ridge,
    "cpm": cpm,
}
