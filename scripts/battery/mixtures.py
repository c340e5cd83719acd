"""Cohorts that have several hazards at once, since a method can bear each alone but not two.

A case draws its design, and then each hazard with a chance of one half. Every hazard is the worse
for the scans that are *exposed*: those of a small group, or with a high trait.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import stats

from scripts.battery.cases import Case, Situation, span_of, two_groups
from scripts.battery.cohorts import Sample, sample
from scripts.battery.confounds import following, moved
from scripts.battery.nulls import rescanned, scaled_if_common


class Design(NamedTuple):
    person: np.ndarray  # [scans]
    exposure: np.ndarray  # from 0 to 1  [scans]
    cause: np.ndarray  # an edge that moves by this has an effect of 1  [scans]
    traits: dict[str, np.ndarray]
    formula: str
    term: str = "x"


class Draft(NamedTuple):
    """A case to which hazards are being added."""

    scans: Sample
    design: Design
    lacking: np.ndarray  # bool  [scans, pairs]
    confounds: dict[str, np.ndarray]

    def with_edges(self, edges: np.ndarray) -> "Draft":
        return self._replace(scans=self.scans._replace(edges=edges))


def _small_group(people: int, rng: Generator) -> np.ndarray:
    return two_groups(int(people * rng.uniform(0.2, 0.4)), people)


def _upper_end(x: np.ndarray) -> np.ndarray:
    return (stats.rankdata(x) / len(x)) ** 2


def _groups(people: int, rng: Generator) -> Design:
    x = _small_group(people, rng)
    in_group = (x == "b") * 1.0
    return Design(np.arange(people), in_group, in_group, {"x": x}, "x")


def _levels(people: int, rng: Generator) -> Design:
    level = np.digitize(np.arange(people) / people, [0.5, 0.8])
    x = np.array(list("abc"))[level]
    return Design(np.arange(people), level / 2, level * 1.0, {"x": x}, "x")


def _curve(people: int, rng: Generator) -> Design:
    x = rng.lognormal(0, 0.5, people)
    return Design(np.arange(people), _upper_end(x), x / span_of(x), {"x": x}, "s(x)")


def _interaction(people: int, rng: Generator) -> Design:
    g = _small_group(people, rng)
    x = rng.normal(size=people)
    exposure = (g == "b") * stats.norm.cdf(x)
    cause = (g == "b") * x / span_of(x)
    return Design(np.arange(people), exposure, cause, {"x": x, "g": g}, "x * g", "x:g")


def _rescans(people: int, rng: Generator) -> Design:
    person = np.repeat(np.arange(people), rng.integers(1, 4, people))
    x = _small_group(people, rng)[person]
    in_group = (x == "b") * 1.0
    return Design(person, in_group, in_group, {"x": x, "who": person}, "x + (1 | who)")


def _visits(people: int, rng: Generator) -> Design:
    """Ages at up to three visits, which differ more between people than within them."""
    person, visit = np.divmod(np.flatnonzero(rng.random(3 * people) < 0.8), 3)
    x = rng.normal(size=people)[person] + visit
    return Design(person, _upper_end(x), x / span_of(x), {"x": x, "who": person}, "x + (1 | who)")


def _trial(people: int, rng: Generator) -> Design:
    """Two arms, before and after."""
    person, visit = np.divmod(np.arange(2 * people), 2)
    g = _small_group(people, rng)[person]
    traits = {"x": np.array(["a", "b"])[visit], "g": g, "who": person}
    treated = (g == "b") * visit * 1.0
    return Design(person, treated, treated, traits, "x * g + (1 | who)", "x:g")


def _noisier(draft: Draft, rng: Generator) -> Draft:
    return draft.with_edges(scaled_if_common(draft.scans, 1 + draft.design.exposure))


def _lesions(draft: Draft, rng: Generator) -> Draft:
    scans = draft.scans
    hurt = scans.ends_among(rng.choice(len(scans.regions), 3, replace=False)) > 0
    noise = 1.5 * scans.sd * rng.normal(size=scans.edges.shape)
    return draft.with_edges(scans.edges + noise * np.outer(draft.design.exposure, hurt))


def _lost_edges(draft: Draft, rng: Generator) -> Draft:
    lost = rng.random(draft.lacking.shape) < 0.3 * draft.design.exposure[:, None]
    return draft._replace(lacking=draft.lacking | lost)


def _lost_regions(draft: Draft, rng: Generator) -> Draft:
    """Four regions lie at the rim of the field of view."""
    scans = draft.scans
    lacking = draft.lacking.copy()
    for region in rng.choice(len(scans.regions), 4, replace=False):
        without_it = rng.random(len(lacking)) < 0.1 + 0.5 * draft.design.exposure
        lacking |= np.outer(without_it, scans.ends_among([region]) > 0)
    return draft._replace(lacking=lacking)


def _failed_scans(draft: Draft, rng: Generator) -> Draft:
    failed = rng.random(len(draft.lacking)) < 0.02 + 0.15 * draft.design.exposure
    return draft._replace(lacking=draft.lacking | failed[:, None])


def _motion(draft: Draft, rng: Generator) -> Draft:
    hidden = following(draft.design.exposure, rng)
    draft = draft._replace(confounds=draft.confounds | {"motion": np.exp(hidden / 2)})
    return draft.with_edges(moved(draft.scans, hidden, rng))


def _sites(draft: Draft, rng: Generator) -> Draft:
    """Four, of which the later are noisier and have more of the exposed."""
    _, first_scan, person = np.unique(draft.design.person, return_index=True, return_inverse=True)
    leaning = draft.design.exposure[first_scan] + rng.normal(size=len(first_scan))
    site = np.digitize(leaning, np.quantile(leaning, [0.4, 0.65, 0.85]))[person]
    edges = scaled_if_common(draft.scans, 1 + site / 6)
    shifts = 0.5 * draft.scans.sd * rng.normal(size=(4, edges.shape[1]))
    draft = draft._replace(confounds=draft.confounds | {"site": np.array(list("pqrs"))[site]})
    return draft.with_edges(edges + shifts[site])


DESIGNS: dict[str, Callable[[int, Generator], Design]] = {
    "groups": _groups,
    "levels": _levels,
    "curve": _curve,
    "interaction": _interaction,
    "rescans": _rescans,
    "visits": _visits,
    "trial": _trial,
}
# Those that scale the edges come before those that add a confound's effect.
HAZARDS = (_noisier, _lesions, _sites, _motion, _lost_edges, _lost_regions, _failed_scans)


def _effect(scans: Sample, design: Design, rng: Generator) -> np.ndarray:
    """The pattern of one scan's residuals, on the edges of a third of the regions, [pairs].

    Without any hazard or further term, its root mean square would be three standard errors.
    """
    pattern = rng.choice(scans.edges) - scans.edges.mean(0)
    pattern *= 3 * scans.sd / pattern.std() / (design.cause.std() * len(design.cause) ** 0.5)
    regions = len(scans.regions)
    return pattern * (scans.ends_among(rng.choice(regions, regions // 3, replace=False)) > 0)


def mixture(name: str, has_effect: bool, rng: Generator) -> Case:
    present = rng.random(len(HAZARDS)) < 0.5
    people = int(rng.integers(40, 111))
    scans = sample(rng, people)
    design = DESIGNS[name](people, rng)
    if "who" in design.traits:
        edges = (scans.edges[design.person] + rescanned(scans, design.person, rng)) / 2
        scans = scans._replace(edges=edges)
    draft = Draft(scans, design, np.zeros(scans.edges.shape, bool), {})
    for hazard, is_present in zip(HAZARDS, present, strict=True):
        if is_present:
            draft = hazard(draft, rng)
    truth = _effect(scans, design, rng) * has_effect
    edges = np.where(draft.lacking, np.nan, draft.scans.edges + np.outer(design.cause, truth))
    cohort = scans.cohort(edges, **design.traits, **draft.confounds)
    options = {"formula": design.formula, "adjust": list(draft.confounds)}
    return Case(cohort, options, design.term, truth)


SITUATIONS = {
    **{f"null/mixed-{name}": Situation(partial(mixture, name, False), 100) for name in DESIGNS},
    **{f"planted/mixed-{name}": Situation(partial(mixture, name, True), 20) for name in DESIGNS},
}
