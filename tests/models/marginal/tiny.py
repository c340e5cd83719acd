"""A small marginal model, and its covariances as dense float64 matrices."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch

import nrr_torch as nrr
from nrr_torch.design.settings import Settings
from nrr_torch.models import model_of
from nrr_torch.models.marginal.sampler import MarginalSampler
from nrr_torch.run.prepare import prepare

CPU = torch.device("cpu")


@cache
def tiny_model(directed=False):
    """A curve and two levels, on networks with latent positions, unequal edges and unseen ones."""
    rng, subjects, regions = np.random.default_rng(0), 40, 7 if directed else 9
    positions = rng.normal(size=(regions, 2)) + 0.5 * rng.normal(size=(subjects, regions, 2))
    noise = rng.normal(size=(subjects, regions, regions)) * rng.uniform(0.3, 1, (regions, regions))
    noise[:8, 1, 0] = np.nan
    networks = positions @ positions.swapaxes(1, 2) + noise
    networks = networks if directed else networks + networks.swapaxes(1, 2)
    traits = {"age": rng.normal(size=subjects), "sex": ["F", "M"] * (subjects // 2)}
    settings = Settings.from_options({"trait": ["age", "sex"], "model": "marginal", "threads": 1})
    return model_of(prepare(nrr.Cohort(networks, traits), settings))


def tiny_sampler(directed=False, confined=False):
    """Without the guard, which is no part of the chain. The last effect is never confined."""
    learned, active = tiny_model(directed).learned, None
    if confined:
        active = torch.arange(len(learned.unit)).expand(len(learned.term), -1) % 5 < 2
        active[-1] = False
    return MarginalSampler(replace(learned, presence=None, active=active), 0)


def band_projections(directions):
    """[bands, entries, entries]. test_spectrum.py checks the coordinates that they are made of."""
    vectors = directions.spectrum.expand(torch.eye(directions.members.shape[1])).double()
    return torch.stack([vectors.T * own @ vectors for own in directions.members.double()])


def covariance(noise, factors, bands, own):
    loadings = noise.loadings.double()
    shared = torch.einsum("b,bij->ij", bands.double(), band_projections(noise.directions()))
    return loadings.T * factors.double() @ loadings + shared + own.double().diag()
