"""Cohorts as `nrr.load` prepares them: normalised, with few pairs, or with regions of zeros."""

from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_pairs
from scripts.battery.cases import Case, Situation, two_groups
from scripts.battery.cohorts import FUNCTIONAL, STRUCTURAL, sample
from scripts.battery.confined import confined
from scripts.battery.nulls import scaled


def reloaded(cohort: nrr.Cohort, **options: Any) -> nrr.Cohort:
    traits = cohort.traits.reset_index(drop=True)
    return nrr.load(cohort.networks.numpy(), traits, cohort.regions, **options)


def strongest_fifth(rng: Generator) -> Case:
    """A small group is noisier, which also sways the choice of the pairs."""
    scans = sample(rng, 100, 50)
    x = two_groups(15, 100)
    cohort = scans.cohort(scaled(scans, np.where(x == "b", 1.7, 1)), x=x)
    return Case(reloaded(cohort, keep=0.2))


def fibre_weights(rng: Generator) -> Case:
    """Fractional counts, scaled by a size that follows the trait and is divided out."""
    scans = sample(rng, 100, among=STRUCTURAL)
    x = rng.normal(size=100)
    weights = np.expm1(scans.edges) * rng.lognormal(0, 0.2, scans.edges.shape)
    cohort = scans.cohort(weights * np.exp(0.2 * x)[:, None], x=x)
    return Case(reloaded(cohort, normalise="total"))


def zero_filled(rng: Generator) -> Case:
    """Two thirds of one group have zeros for a region that was outside the field of view."""
    scans = sample(rng, 60, among=FUNCTIONAL)
    edges = scans.edges.copy()
    edges[:20, scans.ends_among(rng.choice(30, 1)) > 0] = 0
    return Case(scans.cohort(edges, x=two_groups(30, 60)))


def effect_among_kept(name: str, rng: Generator) -> Case:
    case = confined(name, "system", 2.0, rng)
    cohort = reloaded(case.cohort, keep=0.3)
    is_kept = ~to_pairs(cohort.networks[0]).isnan().numpy()
    return case._replace(cohort=cohort, truth=case.truth * is_kept)


def effect_on_fibre_weights(rng: Generator) -> Case:
    """The edges of three regions grow by a factor. Those that are 0 stay so."""
    scans = sample(rng, 100, among=STRUCTURAL)
    x = rng.normal(size=100)
    weights = 1e-3 * np.expm1(scans.edges) * rng.lognormal(0, 0.2, scans.edges.shape)
    slope = 0.4 * scans.sd * (scans.ends_among(rng.choice(30, 3, replace=False)) > 0)
    cohort = scans.cohort(weights * np.exp(np.outer(x, slope)), x=x)
    return Case(cohort, truth=slope * weights.any(0), signs_only=True)


SITUATIONS = {
    "null/strongest-fifth": Situation(strongest_fifth, 100),
    "null/fibre-weights": Situation(fibre_weights, 100),
    "null/zero-filled": Situation(zero_filled, 100),
    "planted/kept-functional": Situation(partial(effect_among_kept, "functional"), 20),
    "planted/kept-structural": Situation(partial(effect_among_kept, "structural"), 20),
    "planted/fibre-weights": Situation(effect_on_fibre_weights, 20),
}
