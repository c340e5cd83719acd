"""Sparse effects planted in real networks: faint ones, and clear ones in awkward cohorts."""

from functools import partial

import numpy as np
import torch
from numpy.random import Generator

from nrr_torch.cohort.pairs import to_matrices
from scripts.battery import confounds, nulls
from scripts.battery.cases import Case, Situation, span_of, two_groups
from scripts.battery.cohorts import Sample, people, sample, slopes

SHAPES = ("scattered", "hubs", "subnetwork", "module")


def pattern(shape: str, scans: Sample, rng: Generator) -> np.ndarray:
    """45 to 80 of a whole cohort's pairs, or fewer of a part's, bool [pairs]."""
    regions = len(scans.regions)
    chosen = rng.choice(regions, 2 if shape == "hubs" else min(12, regions // 3), replace=False)
    if shape == "module":
        mean = to_matrices(torch.tensor(scans.edges.mean(0)), -np.inf)
        chosen = mean[chosen[0]].topk(len(chosen)).indices.numpy()
    ends = scans.ends_among(chosen)
    affected = {
        "scattered": rng.permutation(len(ends)) < 45,
        "hubs": (ends > 0) & (rng.random(len(ends)) < 0.6),
        "subnetwork": (ends == 2) & (rng.random(len(ends)) < 0.8),
        "module": ends == 2,
    }[shape]
    return affected & (scans.edges.std(0) > 1e-9)


def _with_slopes(scans: Sample, x: np.ndarray, z: np.ndarray, **others: np.ndarray) -> Case:
    """Each edge gains a slope of `z` of its standard errors."""
    slope = z * slopes(scans.edges, x)[1]
    cohort = scans.cohort(scans.edges + np.outer(x - x.mean(), slope), x=x, **others)
    return Case(cohort, truth=slope * span_of(x))


def faint(shape: str, z: float, rng: Generator) -> Case:
    scans = people("pixar")
    return _with_slopes(scans, rng.normal(size=len(scans.edges)), z * pattern(shape, scans, rng))


def both_ways(shape: str, rng: Generator) -> Case:
    """One shape rises, and a subnetwork falls."""
    scans = people("pixar")
    signs = np.where(pattern(shape, scans, rng), 1, -1 * pattern("subnetwork", scans, rng))
    return _with_slopes(scans, rng.normal(size=len(scans.edges)), 3 * signs)


def turning(rng: Generator) -> Case:
    scans = people("pixar")
    x = rng.normal(size=len(scans.edges))
    affected = pattern(rng.choice(SHAPES), scans, rng)
    course = np.exp(-np.square(x) / 2)
    edges = scans.edges + np.outer(
        course - course.mean(), 4 * slopes(scans.edges, course)[1] * affected
    )
    return Case(scans.cohort(edges, x=x), truth=affected * 1.0, signs_only=True, turns=True)


def few_people(count: int, rng: Generator) -> Case:
    scans = sample(rng, count)
    return _with_slopes(scans, rng.normal(size=count), 5 * pattern("subnetwork", scans, rng))


def far_out(rng: Generator) -> Case:
    """Two people lie far beyond a skewed trait's others."""
    scans = sample(rng, 100)
    x = rng.lognormal(0, 0.6, 100)
    x[:2] = rng.uniform(10, 20, 2)
    return _with_slopes(scans, x, 6 * pattern("subnetwork", scans, rng))


def junk_scan(rng: Generator) -> Case:
    scans = sample(rng, 100)
    x = rng.lognormal(size=100)
    slope = 5 * slopes(scans.edges, x)[1] * pattern("subnetwork", scans, rng)
    edges = nulls.with_junk(scans, x, rng) + np.outer(x, slope)
    return Case(scans.cohort(edges, x=x), truth=slope * span_of(x))


def lesions(rng: Generator) -> Case:
    """A real difference opens the gate, and the small group's noisy regions must stay out."""
    scans = sample(rng, 158)
    x = two_groups(8, 158)
    gap = 5 * slopes(scans.edges, 1.0 * (x == "b"))[1] * pattern("subnetwork", scans, rng)
    edges = nulls.with_lesions(scans, 8, 2.3, rng) + np.outer(x == "b", gap)
    return Case(scans.cohort(edges, x=x), truth=gap)


def skewed_confound(rng: Generator) -> Case:
    scans = sample(rng, 200)
    hidden = rng.normal(size=200)
    z = 5 * pattern("subnetwork", scans, rng)
    scans = scans._replace(edges=confounds.moved(scans, hidden, rng))
    case = _with_slopes(scans, confounds.following(hidden, rng), z, c=np.exp(hidden))
    return case._replace(options={"trait": "x", "adjust": "c"})


def unobserved_pairs(rng: Generator) -> Case:
    """Nobody has the weakest 80% of the pairs, and a subnetwork reaches into those."""
    scans = sample(rng, 150, 50, among=["structural"])
    case = _with_slopes(scans, rng.normal(size=150), 4 * pattern("module", scans, rng))
    mean = scans.edges.mean(0)
    weak = mean < np.quantile(mean, 0.8)
    case.cohort.networks[:, to_matrices(torch.tensor(weak), False)] = torch.nan
    return case._replace(truth=case.truth * ~weak)


SITUATIONS = {
    **{
        f"planted/{shape}-{z}": Situation(partial(faint, shape, z), 20)
        for z in (1.5, 3)
        for shape in SHAPES
    },
    **{f"planted/{x}-and-opposite": Situation(partial(both_ways, x), 20) for x in SHAPES[1:3]},
    "planted/turning": Situation(turning, 20),
    **{f"planted/{n}-people": Situation(partial(few_people, n), 20) for n in (8, 12, 20)},
    "planted/far-out": Situation(far_out, 20),
    "planted/junk-scan": Situation(junk_scan, 20),
    "planted/lesions": Situation(lesions, 20),
    "planted/skewed-confound": Situation(skewed_confound, 20),
    "planted/unobserved-pairs": Situation(unobserved_pairs, 20),
}
