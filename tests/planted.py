"""Small weighted cohorts with a known effect, for the analyses that follow a fit."""

import warnings

import numpy as np
import pandas as pd
import torch

import nrr_torch as nrr
from nrr_torch.cohort.pairs import pair_count, to_matrices

REGIONS = 12
PAIRS = pair_count(REGIONS)
NAMES = [f"r{n}" for n in range(REGIONS)]


def pattern(seed=0):
    """An effect on every pair, with a root mean square of 1."""
    values = np.random.default_rng([seed, 1]).normal(size=PAIRS)
    return values / np.sqrt(np.mean(values**2))


def noise(people, seed=0):
    """Of variance 1 in each pair, of which half comes from three factors."""
    loadings = np.random.default_rng(99).normal(size=(3, PAIRS))
    loadings /= np.linalg.norm(loadings, axis=0)
    rng = np.random.default_rng([seed, 2])
    return (rng.normal(size=(people, 3)) @ loadings + rng.normal(size=(people, PAIRS))) / 2**0.5


def cohort(edges, first_id=0, **traits):
    ids = [f"p{n:04}" for n in range(first_id, first_id + len(edges))]
    regions = pd.DataFrame({"name": NAMES, "system": np.repeat(["front", "middle", "back"], 4)})
    networks = to_matrices(torch.tensor(edges).float())
    return nrr.Cohort(networks, pd.DataFrame(traits, index=ids), regions=regions)


def with_age(people=60, size=0.25, seed=0, first_id=0, **traits):
    """Age has a mean of 40 and an sd of 10, and one sd moves the edges by `size` patterns."""
    z = np.random.default_rng([seed, 3]).normal(size=people)
    edges = noise(people, seed) + size * np.outer(z, pattern())
    return cohort(edges, first_id, age=40 + 10 * z, **traits)


def fit(given, *trait, **options):
    short = {"chains": 2, "warmup": 20, "draws": 60, "threads": 1, "progress": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "NOT CONVERGED", nrr.NrrWarning)
        return nrr.fit(given, *trait, **short | options)
