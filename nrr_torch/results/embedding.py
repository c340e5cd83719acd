"""Subjects who were not in the fit: their edges, their features, and how unusual they are."""

from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.pairs import to_matrices, to_pairs
from nrr_torch.errors import check_whole
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.results.input_checks import as_fitted, given_traits
from nrr_torch.results.posterior import Posterior
from nrr_torch.results.unusual import Reference

_FEATURES = 16


class Embedding(NamedTuple):
    """What a fit makes of subjects who were not in it. It is the named tuple from `Fit.embed`.

    V is the number of regions. docs/torch.md says more of each part.

    Attributes:
        networks: every edge's posterior mean, unobserved ones too, on the scale of `Fit.fitted`.
            A tensor `[subjects, V, V]`.
        features: scores on the principal components of the cohort's fitted networks, in the
            cohort's standard deviations. A tensor `[subjects, up to 16]`.
        unusual: a DataFrame with a row for each subject, by id. It has the distances `edges`,
            `regions` and `traits`, the largest of them as `score`, and that score's `p`.
        regions: the sum of each region's edges, in standard deviations above what is expected.
            A tensor `[subjects, V]`.
    """

    networks: Tensor  # every edge's posterior mean  [subjects, V, V]
    features: Tensor  # along the fitted cohort's principal axes  [subjects, features]
    unusual: pd.DataFrame  # score, p, edges, regions and traits, by subject id
    regions: Tensor  # each region's edges, in sds above what is expected  [subjects, V]


@torch.no_grad()
@torch_settings()
def embed(
    reference: Reference, networks: Any, traits: Any, draws: int, sweeps: int, seed: int
) -> Embedding:
    posterior, problem = reference.posterior, reference.posterior.problem
    check_whole("draws", draws)
    check_whole("sweeps", sweeps, 2)
    check_whole("seed", seed, 0, 2**63 - 1)
    cohort = as_fitted(problem, networks, traits)
    given, edges = given_traits(problem, cohort), to_pairs(cohort.networks, cohort.directed)
    means = mean_edges(posterior, edges, given, draws, sweeps, seed)
    judged = [
        reference.judge(own, {name: values[subject] for name, values in given.items()})
        for subject, own in enumerate(problem.family.working(edges))
    ]
    unusual = pd.DataFrame(
        [(each.score, each.p, *each.aspects.tolist()) for each in judged],
        cohort.traits.index,
        ["score", "p", "edges", "regions", "traits"],
    )
    return Embedding(
        to_matrices(problem.family.shown(means), 0, cohort.directed),
        _features(means, posterior.fitted),
        unusual,
        torch.stack([each.regions for each in judged]),
    )


def mean_edges(
    posterior: Posterior,
    edges: Tensor,
    given: dict[str, Tensor],
    draws: int,
    sweeps: int,
    seed: int,
) -> Tensor:
    """Posterior means [subjects, pairs] on the working scale. The fit learns nothing from them."""
    problem = posterior.problem
    if given:
        functions = problem.design.at(given).mean.T
    else:
        functions = problem.design.functions.mean(1, keepdim=True).expand(-1, len(edges))
    return posterior.predictive.embed(posterior.thinned(draws), edges, functions, sweeps, seed)


def _features(means: Tensor, fitted: Tensor) -> Tensor:
    """Scores on the principal axes of the cohort's fitted edges, in the cohort's sds.

    Latent coordinates are known only up to a rotation. Expected edges are free of it.
    """
    centre = fitted.mean(0)
    centred = fitted - centre
    sizes, weights = torch.linalg.eigh((centred @ centred.T).double())
    sizes, weights = sizes.flip(0)[:_FEATURES], weights.flip(1)[:, :_FEATURES]
    kept = sizes > 1e-5 * sizes[0]
    axes = (weights[:, kept] / sizes[kept] * (len(fitted) - 1) ** 0.5).T.float() @ centred
    return (means - centre) @ (axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()).T
