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
from nrr_torch.results.unusual import ASPECTS, Reference

_MOST_FEATURES = 16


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

    networks: Tensor
    features: Tensor
    unusual: pd.DataFrame
    regions: Tensor


@torch.no_grad()
@torch_settings()
def embed(
    reference: Reference, networks: Any, traits: Any, draws: int, sweeps: int, seed: int
) -> Embedding:
    """The result of `Fit.embed`."""
    check_whole("draws", draws)
    check_whole("sweeps", sweeps, 2)
    check_whole("seed", seed, 0, 2**63 - 1)
    posterior = reference.posterior
    problem = posterior.problem
    cohort = as_fitted(problem, networks, traits)
    given = given_traits(problem, cohort)
    edges = to_pairs(cohort.networks, cohort.directed)

    means = mean_edges(posterior, edges, given, draws, sweeps, seed)
    verdicts = []
    for subject, subject_edges in enumerate(problem.family.working(edges)):
        subject_traits = {name: values[subject] for name, values in given.items()}
        verdicts.append(reference.judge(subject_edges, subject_traits))
    unusual = pd.DataFrame(
        [(verdict.score, verdict.p, *verdict.aspects.tolist()) for verdict in verdicts],
        index=cohort.traits.index,
        columns=["score", "p", *ASPECTS],
    )
    return Embedding(
        networks=to_matrices(problem.family.shown(means), 0, cohort.directed),
        features=_features(means, posterior.fitted),
        unusual=unusual,
        regions=torch.stack([verdict.regions for verdict in verdicts]),
    )


def mean_edges(
    posterior: Posterior,
    edges: Tensor,
    given: dict[str, Tensor],
    draws: int,
    sweeps: int,
    seed: int,
) -> Tensor:
    """New subjects' posterior mean edges on the working scale, [subjects, pairs].

    The fit learns nothing from them. Subjects with no traits `given` take the cohort's average.
    """
    design = posterior.problem.design
    if given:
        functions = design.at(given).mean.T
    else:
        functions = design.functions.mean(1, keepdim=True).expand(-1, len(edges))
    return posterior.predictive.embed(posterior.thinned(draws), edges, functions, sweeps, seed)


def _features(means: Tensor, fitted: Tensor) -> Tensor:
    """Scores of `means` on the principal axes of the cohort's `fitted` edges, in the cohort's sds.

    Latent coordinates are known only up to a rotation. Expected edges are free of it.
    """
    centre = fitted.mean(0)
    centred = fitted - centre  # [subjects, pairs]
    # There are far fewer subjects than pairs, so the axes come from the subjects' Gram matrix.
    eigenvalues, eigenvectors = torch.linalg.eigh((centred @ centred.T).double())
    eigenvalues = eigenvalues.flip(0)[:_MOST_FEATURES]
    eigenvectors = eigenvectors.flip(1)[:, :_MOST_FEATURES]
    kept = eigenvalues > 1e-5 * eigenvalues[0]
    weights = eigenvectors[:, kept] / eigenvalues[kept] * (len(fitted) - 1) ** 0.5
    axes = weights.T.float() @ centred  # [features, pairs]

    # An axis has no sign of its own, so its largest entry is made positive.
    largest = axes.gather(1, axes.abs().argmax(1, keepdim=True))
    return (means - centre) @ (axes * largest.sign()).T
