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


def pattern(shape: str, some: Sample, rng: Generator) -> np.ndarray:
    """45 to 80 of a whole cohort's pairs, or fewer of a part's, bool [pairs]."""
    regions = len(some.regions)
    chosen = rng.choice(regions, 2 if shape == "hubs" else min(12, regions // 3), replace=False)
    if shape == "module":
        mean = to_matrices(torch.tensor(some.edges.mean(0)), -np.inf)
        chosen = mean[chosen[0]].topk(len(chosen)).indices.numpy()
    ends = some.ends_among(chosen)
    on = {
        "scattered": rng.permutation(len(ends)) < 45,
        "hubs": (ends > 0) & (rng.random(len(ends)) < 0.6),
        "subnetwork": (ends == 2) & (rng.random(len(ends)) < 0.8),
        "module": ends == 2,
    }[shape]
    return on & (some.edges.std(0) > 1e-9)


def _with_slopes(some: Sample, x: np.ndarray, z: np.ndarray, **others: np.ndarray) -> Case:
    """Each edge gains a slope of `z` of its standard errors."""
    slope = z * slopes(some.edges, x)[1]
    cohort = some.cohort(some.edges + np.outer(x - x.mean(), slope), x=x, **others)
    return Case(cohort, truth=slope * span_of(x))


def faint(shape: str, z: float, rng: Generator) -> Case:
    some = people("pixar")
    return _with_slopes(some, rng.normal(size=len(some.edges)), z * pattern(shape, some, rng))


def both_ways(shape: str, rng: Generator) -> Case:
    """One shape rises, and a subnetwork falls."""
    some = people("pixar")
    signs = np.where(pattern(shape, some, rng), 1, -1 * pattern("subnetwork", some, rng))
    return _with_slopes(some, rng.normal(size=len(some.edges)), 3 * signs)


def turning(rng: Generator) -> Case:
    some = people("pixar")
    x, on = rng.normal(size=len(some.edges)), pattern(rng.choice(SHAPES), some, rng)
    course = np.exp(-np.square(x) / 2)
    edges = some.edges + np.outer(course - course.mean(), 4 * slopes(some.edges, course)[1] * on)
    return Case(some.cohort(edges, x=x), truth=on * 1.0, signs_only=True, turns=True)


def few_people(count: int, rng: Generator) -> Case:
    some = sample(rng, count)
    return _with_slopes(some, rng.normal(size=count), 5 * pattern("subnetwork", some, rng))


def far_out(rng: Generator) -> Case:
    """Two people lie far beyond a skewed trait's others."""
    some, x = sample(rng, 100), rng.lognormal(0, 0.6, 100)
    x[:2] = rng.uniform(10, 20, 2)
    return _with_slopes(some, x, 6 * pattern("subnetwork", some, rng))


def junk_scan(rng: Generator) -> Case:
    some, x = sample(rng, 100), rng.lognormal(size=100)
    slope = 5 * slopes(some.edges, x)[1] * pattern("subnetwork", some, rng)
    edges = nulls.with_junk(some, x, rng) + np.outer(x, slope)
    return Case(some.cohort(edges, x=x), truth=slope * span_of(x))


def lesions(rng: Generator) -> Case:
    """A real difference opens the gate, and the small group's noisy regions must stay out."""
    some, x = sample(rng, 158), two_groups(8, 158)
    gap = 5 * slopes(some.edges, 1.0 * (x == "b"))[1] * pattern("subnetwork", some, rng)
    edges = nulls.with_lesions(some, 8, 2.3, rng) + np.outer(x == "b", gap)
    return Case(some.cohort(edges, x=x), truth=gap)


def skewed_confound(rng: Generator) -> Case:
    some, hidden = sample(rng, 200), rng.normal(size=200)
    z = 5 * pattern("subnetwork", some, rng)
    some = some._replace(edges=confounds.moved(some, hidden, rng))
    case = _with_slopes(some, confounds.following(hidden, rng), z, c=np.exp(hidden))
    return case._replace(options={"trait": "x", "adjust": "c"})


def unobserved_pairs(rng: Generator) -> Case:
    """Nobody has the weakest 80% of the pairs, and a subnetwork reaches into those."""
    some = sample(rng, 150, 50, among=["structural"])
    case = _with_slopes(some, rng.normal(size=150), 4 * pattern("module", some, rng))
    mean = some.edges.mean(0)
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
