"""What the samplers share: the data, and the map from the package's state to NumPyro's sites."""

from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import Gamma, Normal

from nrr_torch.chains.batch import Chains
from nrr_torch.design.problem import Problem
from nrr_torch.models.latent.state import State

Arrays = dict[str, np.ndarray]


class Inputs(NamedTuple):
    edges: np.ndarray  # 0 or 1  [subjects, pairs]
    basis: np.ndarray  # the GP's reduced basis  [functions, subjects]
    regions: int
    rank: int
    dictionary: int
    mu_z: float
    sigma_z: float
    a: float
    q: float

    @classmethod
    def of(cls, problem: Problem) -> "Inputs":
        settings = problem.settings
        prior = problem.settings.prior
        edges = problem.edges().numpy()
        basis = problem.design.functions.float().numpy()
        sizes = len(problem.cohort.regions), settings.rank, settings.dictionary
        return cls(edges, basis, *sizes, prior.mu_z, prior.sigma_z, prior.a, prior.q)


def _means(chains: Chains, state: State) -> torch.Tensor:
    return torch.einsum(
        "cvk,ckri->cvri", state.loadings, state.curves @ chains.sampler.model.functions
    )


def sites(chains: Chains, state: State) -> Arrays:
    """A state as NumPyro's unconstrained, non-centred sites, each [chains, ...]."""
    prior = chains.sampler.model.prior
    values = {
        "tau": state.shrinkage.log(),
        "z": (state.shared - prior.mu_z) / prior.sigma_z,
        "g": state.loadings * state.shrinkage.sqrt()[:, None],
        "w": state.curves,
        "y": (state.coordinates - _means(chains, state)).permute(0, 3, 1, 2),
    }
    return {name: value.numpy().copy() for name, value in values.items()}


def log_density(chains: Chains, state: State) -> np.ndarray:
    """Of those sites, [chains]: the package's own likelihood, the centred priors and a Jacobian."""
    model = chains.sampler.model
    tau = state.shrinkage
    terms = [
        Gamma(model.shrinkage_shape.double(), model.shrinkage_rate.double()).log_prob(tau.double()),
        Normal(model.prior.mu_z, model.prior.sigma_z).log_prob(state.shared),
        Normal(0, tau.rsqrt()[:, None]).log_prob(state.loadings),
        Normal(0, 1).log_prob(state.curves),
        Normal(_means(chains, state), 1).log_prob(state.coordinates),
        tau.log() * (1 - model.regions / 2),
    ]
    total = sum(term.double().flatten(1).sum(1) for term in terms)
    total += model.pairs * np.log(model.prior.sigma_z)
    return (total + chains.sampler.kernels.score(model.predictor(state))).numpy()
