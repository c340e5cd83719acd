"""Situations with no effect on any edge's mean, in which groups and scans differ in other ways.

Sizes are in the sd of a typical edge, so that they mean the same in every cohort.
"""

from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from scipy import stats

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_matrices
from scripts.battery.cases import Case, Situation, two_groups
from scripts.battery.cohorts import STRUCTURAL, Sample, load, sample


def with_lesions(scans: Sample, small: int, size: float, rng: Generator) -> np.ndarray:
    """The first subjects have further noise at three regions."""
    hurt = scans.ends_among(rng.choice(len(scans.regions), 3, replace=False)) > 0
    noise = size * scans.sd * rng.normal(size=scans.edges.shape) * hurt
    return scans.edges + noise * (np.arange(len(noise)) < small)[:, None]


def scaled(scans: Sample, factors: np.ndarray) -> np.ndarray:
    """Each subject's distance from the mean network, times their factor."""
    mean = scans.edges.mean(0)
    return mean + (scans.edges - mean) * factors[:, None]


def scaled_if_common(scans: Sample, factors: np.ndarray) -> np.ndarray:
    """The same, but for edges that most people lack.

    If its few holders are unobserved, or are in a third group, scaling such an edge would set two
    groups apart by a constant.
    """
    common = (scans.edges != 0).mean(0) > 0.5
    return np.where(common, scaled(scans, factors), scans.edges)


def with_junk(scans: Sample, x: np.ndarray, rng: Generator) -> np.ndarray:
    """The scan with the largest trait is white noise, five times as wide as the others."""
    edges = scans.edges.copy()
    edges[x.argmax()] = edges.mean(0) + 5 * scans.sd * rng.normal(size=edges.shape[1])
    return edges


def rescanned(scans: Sample, person: np.ndarray, rng: Generator) -> np.ndarray:
    """Scans that differ within a person twice as much as people do. The sample lends both."""
    centred = scans.edges - scans.edges.mean(0)
    mixes = rng.normal(size=(len(person), len(centred))) / len(centred) ** 0.5
    return scans.edges.mean(0) + centred[person] / 2 + mixes @ centred


def lesions(small: int, whole: int, size: float, rng: Generator) -> Case:
    scans = sample(rng, whole)
    return Case(scans.cohort(with_lesions(scans, small, size, rng), x=two_groups(small, whole)))


def noisy_group(rng: Generator) -> Case:
    scans = sample(rng, 158)
    x = two_groups(8, 158)
    noise = 1.2 * scans.sd * rng.normal(size=scans.edges.shape) * (x == "b")[:, None]
    return Case(scans.cohort(scans.edges + noise, x=x))


def scaled_group(small: int, whole: int, factor: float, rng: Generator) -> Case:
    scans = sample(rng, whole)
    x = two_groups(small, whole)
    return Case(scans.cohort(scaled(scans, np.where(x == "b", factor, 1)), x=x))


def three_levels(rng: Generator) -> Case:
    scans = sample(rng, 110)
    level = np.repeat([0, 1, 2], [80, 20, 10])
    edges = scaled_if_common(scans, 1 + level / 2)
    return Case(scans.cohort(edges, x=np.array(list("abc"))[level]))


def unequal_scans(rng: Generator) -> Case:
    """90 people have three scans, and the 10 of the other group have one."""
    scans = sample(rng, 100)
    person = np.repeat(np.arange(100), np.where(np.arange(100) < 10, 1, 3))
    cohort = scans.cohort(rescanned(scans, person, rng), x=two_groups(10, 100)[person], who=person)
    return Case(cohort, {"trait": "x", "group": "who"})


def dropout(rng: Generator) -> Case:
    """People come back less often the higher their trait is."""
    scans = sample(rng, 60)
    x = rng.lognormal(0, 0.7, 60)
    person = np.repeat(np.arange(60), 1 + rng.binomial(4, np.exp(-x)))
    cohort = scans.cohort(rescanned(scans, person, rng), x=x[person], who=person)
    return Case(cohort, {"trait": "x", "group": "who"})


def few_pairs(rng: Generator) -> Case:
    """Seven people, before and after."""
    scans = sample(rng, 100)
    person, visit = np.divmod(np.arange(14), 2)
    cohort = scans.cohort(rescanned(scans, person, rng), x=np.array(["a", "b"])[visit], who=person)
    return Case(cohort, {"trait": "x", "group": "who"})


def junk_scan(rng: Generator) -> Case:
    scans = sample(rng, 100)
    x = rng.lognormal(size=100)
    return Case(scans.cohort(with_junk(scans, x, rng), x=x))


def noise_follows_trait(rng: Generator) -> Case:
    scans = sample(rng, 100)
    x = rng.lognormal(0, 0.6, 100)
    return Case(scans.cohort(scaled(scans, x**0.7), x=x))


def heavy_tails(rng: Generator) -> Case:
    """Both the trait and the scans' noise levels."""
    scans = sample(rng, 80)
    return Case(scans.cohort(scaled(scans, rng.standard_t(3, 80)), x=rng.standard_t(2, 80)))


def rating_scale(rng: Generator) -> Case:
    """Most score 0, and the others are noisier."""
    scans = sample(rng, 90)
    x = rng.permutation(np.repeat([0, 1, 2, 5], [72, 10, 5, 3]))
    return Case(scans.cohort(scaled(scans, 1 + x / 4), x=x))


def small_cohort(rng: Generator) -> Case:
    return Case(sample(rng, 12).cohort(x=rng.normal(size=12)))


def copies(rng: Generator) -> Case:
    """Ten of a hundred scans are entered twice, with their traits."""
    scans = sample(rng, 90)
    rows = np.arange(100) % 90
    return Case(scans.cohort(scans.edges[rows], x=rng.normal(size=90)[rows]))


def sparse_counts(rng: Generator) -> Case:
    """A small group, and counts of which most are 0."""
    scans = sample(rng, 110, among=STRUCTURAL)
    counts = np.floor(np.expm1(scans.edges) / np.quantile(np.expm1(scans.edges), 0.8))
    return Case(scans.cohort(counts, x=two_groups(10, 110)))


def missing_with_trait(factor: float, rng: Generator) -> Case:
    """One group lacks a third of its edges, and half of it lacks three whole regions.

    Its noise is that of the other group, times a `factor`.
    """
    scans = sample(rng, 100)
    x = two_groups(30, 100)
    lacking = rng.random(scans.edges.shape) < 0.3 * (x == "b")[:, None]
    lacking[:15] |= scans.ends_among(rng.choice(30, 3, replace=False)) > 0
    edges = scaled_if_common(scans, np.where(x == "b", factor, 1))
    return Case(scans.cohort(np.where(lacking, np.nan, edges), x=x))


def missing_when_rescanned(rng: Generator) -> Case:
    """Two scans each. In both, a noisier group lacks a random fifth of the regions."""
    scans = sample(rng, 80)
    person = np.arange(160) // 2
    x = two_groups(24, 80)
    edges = rescanned(scans, person, rng)
    edges = scaled(scans._replace(edges=edges), np.where(x == "b", 1.5, 1)[person])
    for member in np.flatnonzero(x == "b"):
        lacking = scans.ends_among(rng.choice(30, 6, replace=False)) > 0
        edges[np.ix_(person == member, lacking)] = np.nan
    return Case(scans.cohort(edges, x=x[person], who=person), {"trait": "x", "group": "who"})


def missing_with_age(rng: Generator) -> Case:
    """The higher a skewed trait is, the noisier a scan, and the more of its edges are missing."""
    scans = sample(rng, 120)
    x = rng.lognormal(0, 0.5, 120)
    lacking = rng.random(scans.edges.shape) < (x[:, None] / 4).clip(max=0.8)
    return Case(scans.cohort(np.where(lacking, np.nan, scaled_if_common(scans, x**0.7)), x=x))


def missing_at_follow_up(rng: Generator) -> Case:
    """Three visits. The last is noisier, and each of its scans lacks a random fifth of regions."""
    scans = sample(rng, 100)
    person, visit = np.divmod(np.arange(120), 3)
    edges = scans.edges[person] / 2 + rescanned(scans, person, rng) / 2
    edges = scaled(scans._replace(edges=edges), np.where(visit == 2, 1.5, 1))
    for scan in np.flatnonzero(visit == 2):
        edges[scan, scans.ends_among(rng.choice(30, 6, replace=False)) > 0] = np.nan
    return Case(scans.cohort(edges, x=visit * 1.0, who=person), {"formula": "x + (1 | who)"})


def directed(rng: Generator) -> Case:
    """Each direction is another person's network, and a small group is noisier."""
    scans = sample(rng, 200, 20)
    x = two_groups(12, 100)
    factors = np.tile(np.where(x == "b", 1.7, 1), 2)
    matrices = to_matrices(torch.tensor(scaled(scans, factors)))
    networks = matrices[:100].tril() + matrices[100:].triu()
    return Case(nrr.Cohort(networks, {"x": x}, regions=scans.regions))


def shuffled(name: str, trait: str, rng: Generator) -> Case:
    cohort = load(name)
    x = rng.permutation(cohort.traits[trait])
    return Case(nrr.Cohort(cohort.networks, {"x": x}, regions=cohort.regions))


def brain_size(rng: Generator) -> Case:
    """Counts grow with a size that follows the trait, and are adjusted for their log total.

    Everybody starts with the same total. Otherwise, among people of one total, the trait would
    tell of their own share in it, which is a real association.
    """
    scans = sample(rng, 150, among=["structural"])
    x = rng.normal(size=150)
    size = np.exp(0.15 * stats.zscore(x + rng.normal(size=150)))
    counts = np.expm1(scans.edges)
    totals = counts.sum(1)
    kept = size / size.max() * totals.min() / totals
    counts = rng.binomial(counts.round().astype(int), kept[:, None])
    cohort = scans.cohort(counts, x=x, total=np.log(counts.sum(1)))
    return Case(cohort, {"trait": "x", "adjust": "total"})


_MAKERS = {
    "lesions-8": partial(lesions, 8, 158, 2.3),
    "lesions-30": partial(lesions, 30, 150, 1.4),
    "lesions-4": partial(lesions, 4, 104, 2.3),
    "lesions-4-of-30": partial(lesions, 4, 30, 2.3),
    "noisy-8": noisy_group,
    "doubled-8": partial(scaled_group, 8, 158, 2.0),
    "quiet-10": partial(scaled_group, 10, 110, 0.4),
    "three-levels": three_levels,
    "unequal-scans": unequal_scans,
    "dropout": dropout,
    "few-pairs": few_pairs,
    "junk-scan": junk_scan,
    "noise-follows-trait": noise_follows_trait,
    "heavy-tails": heavy_tails,
    "rating-scale": rating_scale,
    "small-cohort": small_cohort,
    "copies": copies,
    "sparse-counts": sparse_counts,
    "missing-with-trait": partial(missing_with_trait, 1.0),
    "missing-and-noisy": partial(missing_with_trait, 2.0),
    "missing-when-rescanned": missing_when_rescanned,
    "missing-with-age": missing_with_age,
    "missing-at-follow-up": missing_at_follow_up,
    "directed": directed,
    "brain-size": brain_size,
    "shuffled-pixar": partial(shuffled, "pixar", "Age"),
    "shuffled-counts": partial(shuffled, "mrn114_counts", "FSIQ"),
    "shuffled-schizophrenia": partial(shuffled, "schizophrenia", "group"),
}
SITUATIONS = {f"null/{name}": Situation(make, 100) for name, make in _MAKERS.items()}
