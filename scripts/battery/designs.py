"""Interactions, repeated scans, families and sites, with made-up traits on real networks."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit
from scipy.stats import zscore

from scripts.battery import nulls
from scripts.battery.cases import Case, Situation, span_of
from scripts.battery.cohorts import Sample, edges_of, load, sample, slopes, without
from scripts.battery.confounds import abide_with_sites
from scripts.battery.planted import SHAPES, pattern

_RATS = {"adjust": ["sex", "batch"]}


def _rats(rng: Generator, regions: int | None = 30) -> tuple[Sample, np.ndarray]:
    """The rats' scans, and each scan's animal."""
    rats = load("rats")
    scans = Sample(edges_of(rats), rats.regions, rats.traits).of_regions(regions, rng)
    return scans, pd.factorize(rats.traits["subject"])[0]


def _case(scans: Sample, edges: np.ndarray, options: dict, term: str, **made: np.ndarray) -> Case:
    return Case(scans.cohort(edges, **dict(scans.traits) | made), options, term)


def _residuals(scans: Sample) -> np.ndarray:
    """The edges less their mean, or each site's."""
    site = scans.traits.get("site", np.zeros(len(scans.edges)))
    return without(scans.edges, pd.get_dummies(site))


def _strong(scans: Sample, x: np.ndarray, rng: Generator) -> np.ndarray:
    """An effect of x on every edge, in the pattern of one scan's residuals: 0.3 sd for each sd."""
    return 0.3 * np.outer(zscore(x), rng.choice(_residuals(scans)))


def interaction_abide(rng: Generator) -> Case:
    """A group of a third, which is older and a third noisier, and age. Both have strong effects."""
    scans = abide_with_sites(rng)
    age = scans.traits["age"].to_numpy()
    g = rng.random(len(age)) < expit(0.5 * zscore(age) - 0.8)
    # The added noise is other subjects' residuals, so that it has no part in any real effect.
    noise = rng.permutation(_residuals(scans)) * (0.88 * g[:, None])
    edges = scans.edges + noise + _strong(scans, g * 1.0, rng) + _strong(scans, age, rng)
    options = {"formula": "s(age) * g", "adjust": ["sex", "site", "mean_fd"]}
    return _case(scans, edges, options, "age:g", g=np.where(g, "b", "a"))


def _shuffled_treatments(scans: Sample, animal: np.ndarray, rng: Generator) -> np.ndarray:
    return rng.permutation(scans.traits.groupby(animal)["group"].first())[animal]


def treatments(rng: Generator) -> Case:
    scans, animal = _rats(rng)
    x = _shuffled_treatments(scans, animal, rng)
    return _case(scans, scans.edges, {"trait": "x", "group": "subject"}, "x", x=x)


def interaction_rats(rng: Generator) -> Case:
    """The four treatments change places among the animals. They and age have strong effects."""
    scans, animal = _rats(rng)
    g = _shuffled_treatments(scans, animal, rng)
    edges = scans.edges + _strong(scans, scans.traits["age_days"].to_numpy(), rng)
    edges += sum(_strong(scans, (g == level) * 1.0, rng) for level in np.unique(g))
    formulas = ["age_days * g + (1 | subject)", "s(age_days) * g + (1 + age_days | subject)"]
    return _case(scans, edges, _RATS | {"formula": str(rng.choice(formulas))}, "age_days:g", g=g)


def own_slopes(rng: Generator) -> Case:
    """Time runs backwards in half the rats, and each has skewed slopes of its own, of mean 0."""
    scans, animal = _rats(rng)
    age = scans.traits["age_days"]
    inside = (age - age.groupby(animal).transform("mean")).to_numpy()
    x = inside * rng.choice([-1, 1], animal.max() + 1)[animal] / inside.std()
    sizes = rng.exponential(size=(animal.max() + 1, 5)) - 1
    slopes_of_rats = sizes @ rng.choice(_residuals(scans), 5) / 5**0.5
    edges = scans.edges + 0.7 * x[:, None] * slopes_of_rats[animal]
    return _case(scans, edges, _RATS | {"formula": "x + (1 + x | subject)"}, "x", x=x)


def families(nested: bool, rng: Generator) -> Case:
    """Families of 1 to 4 share a trait, and a network nearly as large as a scan's own residuals."""
    if nested:
        scans, member = _rats(rng)
        options = {"formula": "s(x) + (1 | family/subject)", "adjust": "sex"}
    else:
        scans = abide_with_sites(rng)
        member = np.arange(len(scans.edges))
        options = {"formula": "s(x) + (1 | family)", "adjust": ["sex", "site"]}
    count = member.max() + 1
    places_in_families = np.repeat(np.arange(count), rng.integers(1, 5, count))
    family = rng.permutation(places_in_families[:count])[member]
    edges = scans.edges + 0.9 * rng.permutation(_residuals(scans))[family]
    return _case(scans, edges, options, "x", family=family, x=rng.normal(size=count)[family])


def interaction_sites(rng: Generator) -> Case:
    """Sites get 0.6 to 1.8 times their noise, and a trait whose mean and spread follow it."""
    scans = abide_with_sites(rng)
    site = pd.factorize(scans.traits["site"])[0]
    rank = rng.permutation(np.linspace(0, 1, site.max() + 1))[site]
    edges = scans.edges + _residuals(scans) * (1.2 * rank - 0.4)[:, None]
    x = 2 * rank + (0.4 + 1.6 * rank) * rng.normal(size=len(site))
    g = rng.permutation(scans.traits["diagnosis"])
    return _case(scans, edges, {"formula": "x * g", "adjust": "site"}, "x:g", x=x, g=g)


def few_sites(z: float, nested: bool, rng: Generator) -> Case:
    """Five sites differ in their networks and their trait. Any effect is a rise and fall."""
    scans = sample(rng, 100)
    person = np.repeat(np.arange(100), 2 if nested else 1)
    site = person % 5
    x = (rng.normal(size=100) + np.arange(100) % 5 / 3)[person]
    edges = nulls.rescanned(scans, person, rng) if nested else scans.edges
    edges = edges + rng.choice(_residuals(scans), 5, replace=False)[site] / 2
    course = np.exp(-np.square(zscore(x)) / 2)
    affected = pattern("subnetwork", scans, rng)
    edges = edges + np.outer(course, z * slopes(edges, course)[1] * affected)
    formula = "s(x) + (1 | site/who)" if nested else "s(x) + (1 | site)"
    cohort = scans.cohort(edges, x=x, site=site, who=person)
    return Case(cohort, {"formula": formula}, truth=z * affected, signs_only=bool(z), turns=bool(z))


def group_by_time(z: float, rng: Generator) -> Case:
    """Half the rats get a further slope with age on some edges, of z standard errors."""
    scans, animal = _rats(rng, None)
    g = rng.permutation(animal.max() + 1)[animal] % 2
    age = scans.traits["age_days"].to_numpy(float)
    others = np.column_stack([np.eye(animal.max() + 1)[animal], age])
    error = slopes(without(scans.edges, others), without(age * g, others))[1]
    error *= np.sqrt(len(age) / (len(age) - others.shape[1]))
    slope = z * error * pattern(rng.choice(SHAPES), scans, rng)
    edges = scans.edges + np.outer((age - age.mean()) * g, slope)
    options = _RATS | {"formula": "age_days * g + (1 + age_days | subject)"}
    case = _case(scans, edges, options, "age_days:g", g=np.where(g, "b", "a"))
    return case._replace(truth=slope * span_of(age))


def within_against_between(rng: Generator) -> Case:
    """Some edges rise with x within a rat, and fall with its mean, each by 4 standard errors."""
    scans, animal = _rats(rng, None)
    x = rng.normal(size=len(animal)) + rng.normal(size=len(animal))[animal]
    between = pd.Series(x).groupby(animal).transform("mean").to_numpy()
    affected = pattern(rng.choice(SHAPES), scans, rng)
    rise, fall = (4 * affected * slopes(scans.edges, part)[1] for part in (x - between, between))
    edges = scans.edges + np.outer(x - between, rise) - np.outer(between, fall)
    options = _RATS | {"formula": "within(x) + between(x) + (1 | subject)"}
    case = _case(scans, edges, options, "within(x)", x=x)
    return case._replace(truth=rise * span_of(x - between))


_NULLS = {
    "treatments": treatments,
    "interaction-abide": interaction_abide,
    "interaction-rats": interaction_rats,
    "interaction-sites": interaction_sites,
    "own-slopes": own_slopes,
    "families": partial(families, False),
    "families-nested": partial(families, True),
    "few-sites": partial(few_sites, 0, False),
    "few-sites-nested": partial(few_sites, 0, True),
}
_EFFECTS = {
    "few-sites": partial(few_sites, 5, False),
    "few-sites-nested": partial(few_sites, 5, True),
    **{f"group-by-time-{z}": partial(group_by_time, z) for z in (2, 3)},
    "within-against-between": within_against_between,
}
SITUATIONS = {
    **{f"null/{name}": Situation(make, 100) for name, make in _NULLS.items()},
    **{f"planted/{name}": Situation(make, 20) for name, make in _EFFECTS.items()},
}
