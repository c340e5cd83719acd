"""Situations in which the trait has no effect, but follows a confound that has."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

from scripts.battery.cases import Case, Situation
from scripts.battery.cohorts import ABIDE_COLUMNS, Sample, edges_of, load, people, sample

Curve = Callable[[np.ndarray], np.ndarray]


def following(hidden: np.ndarray, rng: Generator) -> np.ndarray:
    """A trait that correlates 0.7 with these values."""
    return 0.7 * stats.zscore(hidden) + 0.51**0.5 * rng.normal(size=len(hidden))


def moved(scans: Sample, cause: np.ndarray, rng: Generator) -> np.ndarray:
    """Each edge moves with the cause, by about half its sd for each sd."""
    sizes = 0.5 * scans.sd * rng.normal(size=scans.edges.shape[1])
    return scans.edges + np.outer(stats.zscore(cause), sizes)


def confounded(measured: Curve, acting: Curve, rng: Generator) -> Case:
    """A hidden normal is `measured` on one scale, and acts on another."""
    scans = sample(rng, 200)
    hidden = rng.normal(size=200)
    edges = moved(scans, acting(hidden), rng)
    cohort = scans.cohort(edges, x=following(hidden, rng), c=measured(hidden))
    return Case(cohort, {"trait": "x", "adjust": "c"})


def heap_of_zeros(rng: Generator) -> Case:
    """As pack-years of smoking are: 0 for most, and then skewed. Having any matters most."""
    scans = sample(rng, 150)
    dose = rng.lognormal(2, 1, 150) * (rng.random(150) < 0.4)
    cohort = scans.cohort(
        moved(scans, np.log1p(dose), rng), x=following(np.log1p(dose), rng), c=dose
    )
    return Case(cohort, {"trait": "x", "adjust": "c"})


def many_confounds(rng: Generator) -> Case:
    """Five in 50 people, and the noise grows with the trait."""
    scans = sample(rng, 50)
    confounds = rng.normal(size=(5, 50))
    x = following(confounds.sum(0), rng)
    mean = scans.edges.mean(0)
    scans = scans._replace(edges=mean + (scans.edges - mean) * np.exp(x / 4)[:, None])
    columns = {f"c{number}": values for number, values in enumerate(confounds)}
    cohort = scans.cohort(moved(scans, confounds.sum(0), rng), x=x, **columns)
    return Case(cohort, {"trait": "x", "adjust": list(columns)})


def other_trait(rng: Generator) -> Case:
    """The skewed confound is given as a second trait of interest."""
    return confounded(np.exp, np.positive, rng)._replace(options={"trait": ["x", "c"]})


def real_age(rng: Generator) -> Case:
    """Pixar's own age, of children and adults, with its own strong effect."""
    scans = people("pixar").of_regions(30, rng)
    age = scans.traits["Age"].to_numpy()
    return Case(scans.cohort(x=following(np.log(age), rng), c=age), {"trait": "x", "adjust": "c"})


def abide_with_sites(rng: Generator) -> Sample:
    """About 300 people, from six of the sites that have 30 or more."""
    abide = load("abide")
    sizes = abide.traits["site"].value_counts()
    kept = abide.traits["site"].isin(rng.choice(sizes.index[sizes >= 30], 6, replace=False))
    scans = Sample(edges_of(abide)[kept], abide.regions, abide.traits[kept])
    return scans.of_regions(30, rng).of_people(300, rng)


def site_noise(rng: Generator) -> Case:
    """Noisier sites get a trait with both a higher mean and a wider spread."""
    scans = abide_with_sites(rng)
    site = scans.traits["site"].to_numpy()
    rank = (
        pd.DataFrame(scans.edges).groupby(site).std().mean(axis=1).rank(pct=True)[site].to_numpy()
    )
    x = 2 * rank + (0.3 + 2 * rank) * rng.normal(size=len(site))
    return Case(scans.cohort(x=x, site=site), {"trait": "x", "adjust": "site"})


def unbalanced_sites(rng: Generator) -> Case:
    """Each site has its own share of patients, from a tenth to nine tenths."""
    scans = abide_with_sites(rng)
    site, names = pd.factorize(scans.traits["site"])
    x = np.where(rng.random(len(site)) < rng.uniform(0.1, 0.9, len(names))[site], "b", "a")
    return Case(scans.cohort(x=x, site=names[site]), {"trait": "x", "adjust": "site"})


def shuffled_abide(rng: Generator) -> Case:
    """One of its traits is shuffled, and adjusted for the other columns."""
    scans = abide_with_sites(rng)
    trait = rng.choice(["age", "mean_fd", "diagnosis"])
    others = {name: scans.traits[name] for name in ABIDE_COLUMNS if name != trait}
    cohort = scans.cohort(x=rng.permutation(scans.traits[trait]), **others)
    return Case(cohort, {"trait": "x", "adjust": list(others)})


_MAKERS = {
    "skewed-confound": partial(confounded, np.exp, np.positive),
    "confound-square": partial(confounded, np.exp, np.square),
    "confound-step": partial(confounded, np.exp, np.sign),
    "confound-wave": partial(confounded, lambda h: np.exp(2 * h), lambda h: np.sin(2 * h)),
    "confound-zeros": heap_of_zeros,
    "many-confounds": many_confounds,
    "skewed-other-trait": other_trait,
    "real-age": real_age,
    "site-noise": site_noise,
    "unbalanced-sites": unbalanced_sites,
    "shuffled-abide": shuffled_abide,
}
SITUATIONS = {f"null/{name}": Situation(make, 100) for name, make in _MAKERS.items()}
