"""Real traits: judged by people who were left out, or only for convergence and prediction."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import nrr_torch as nrr
from scripts.battery import planted
from scripts.battery.cases import Case, Situation, span_of
from scripts.battery.cohorts import ABIDE_COLUMNS, Sample, edges_of, load, sample, slopes, without
from scripts.battery.confined import confined

_SUBSAMPLES = {"age": 120, "mean_fd": 120, "diagnosis": 300}


def _abide(trait: str) -> dict[str, Any]:
    return {"trait": trait, "adjust": [name for name in ABIDE_COLUMNS if name != trait]}


_AGEING = {"trait": "age", "adjust": "sex", "group": "subject"}
# Each cohort's own question: the cohort, and the keywords of the fit.
QUESTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "abide": ("abide", _abide("age")),
    "autism": ("abide", _abide("diagnosis")),
    "motion": ("abide", _abide("mean_fd")),
    "abide_371": ("abide_371", {"trait": "age", "adjust": ["diagnosis", "sex", "mean_fd"]}),
    "functional": ("functional", _AGEING),
    "structural": ("structural", _AGEING),
    "pixar": ("pixar", {"trait": "Age"}),
    "mrn114": ("mrn114", {"trait": "FSIQ"}),
    "mrn114_counts": ("mrn114_counts", {"trait": "FSIQ", "adjust": ["Age", "Sex"]}),
    "schizophrenia": ("schizophrenia", {"trait": "group"}),
    "rats": ("rats", {"trait": "age_days", "adjust": ["sex", "batch"], "group": "subject"}),
    "nbr": ("nbr", {"trait": "Group", "adjust": ["Sex", "Age"]}),
    "mice": ("mice", {"trait": "genotype", "adjust": "sex"}),
    "celegans": ("celegans", {"trait": "age_hours"}),
}


@cache
def unconfounded(trait: str, strict: bool) -> tuple[Sample, np.ndarray]:
    """All of ABIDE's edges, less the other columns' effects, and the trait.

    If `strict`, the trait too loses what they explain, and with it much of its spread.
    """
    abide = load("abide")
    columns = pd.get_dummies(abide.traits[list(ABIDE_COLUMNS)], drop_first=True).astype(float)
    x = columns.pop(next(name for name in columns if name.startswith(trait))).to_numpy()
    x = without(x, columns) if strict else x
    edges = edges_of(abide)
    effect = np.outer(x, slopes(without(edges, columns), without(x, columns))[0])
    return Sample(effect + without(edges - effect, columns), abide.regions, abide.traits), x


def replication(strict: bool, count: int | None, rng: Generator) -> Case:
    """A subsample of ABIDE, whose truth is least squares on everybody else."""
    trait = rng.choice(list(_SUBSAMPLES))
    whole, x = unconfounded(trait, strict)
    fitted = rng.permutation(len(x)) < (count or _SUBSAMPLES[trait])
    slope, error = slopes(whole.edges[~fitted], x[~fitted])
    span = span_of(x[fitted])
    cohort = whole.cohort(whole.edges[fitted], x=x[fitted])
    return Case(cohort, truth=slope * span, error=error * span)


def known_truth(count: int, rng: Generator) -> Case:
    """A subsample of ABIDE, plus the slopes of everybody else times its shuffled trait."""
    whole, x = unconfounded(rng.choice(list(_SUBSAMPLES)), False)
    fitted = rng.permutation(len(x)) < count
    slope = slopes(whole.edges[~fitted], x[~fitted])[0]
    x = rng.permutation(x[fitted])
    cohort = whole.cohort(whole.edges[fitted] + np.outer(x - x.mean(), slope), x=x)
    return Case(cohort, truth=slope * span_of(x))


def question(name: str, density: float | None, more: Mapping[str, Any], rng: Generator) -> Case:
    cohort, options = QUESTIONS[name]
    return Case(load(cohort, density), options | more, options["trait"], truth=None)


def many_traits(rng: Generator) -> Case:
    """Twenty at once, of which the first has an effect on a hub."""
    scans = sample(rng, 200, 28)
    traits = rng.normal(size=(20, 200))
    slope = 5 * slopes(scans.edges, traits[0])[1] * (scans.ends_among([0]) > 0)
    columns = {f"x{number}": values for number, values in enumerate(traits)}
    cohort = scans.cohort(scans.edges + np.outer(traits[0], slope), **columns)
    return Case(cohort, {"trait": list(columns)}, "x0", slope * span_of(traits[0]))


def _held_out(fit: nrr.Fit) -> dict[str, float]:
    return {name: x for name, x in fit.summary().items() if name.startswith("held_out")}


def _largest_component(fit: nrr.Fit, **rule: Any) -> dict[str, float]:
    """With no confounds, as it was published. It does not depend on the draws."""
    plain = nrr.fit(fit.cohort, fit.settings.trait, draws=10, progress=False, threads=1)
    largest = plain.subnetworks(**rule).iloc[0]
    return {f"component_{name}": largest[name] for name in ("edges", "p", "p_one_sided")}


def _agreement(fit: nrr.Fit) -> dict[str, float]:
    """Of the edges that this seed or the next finds, the share that both do."""
    settings = fit.settings
    options = {"adjust": settings.adjust, "seed": settings.seed + 1, "progress": False}
    first = fit.trends()["found"]
    second = nrr.fit(fit.cohort, settings.trait, threads=1, **options).trends()["found"]
    return {"agreement": (first & second).sum() / (first | second).sum()}


_MEASURES = {
    "abide": _agreement,
    "pixar": _agreement,
    "schizophrenia": _largest_component,
    "nbr": partial(_largest_component, edge_p=0.01, together=True),
}
# Those that have been slow to converge.
_SLOW = {
    "half-the-regions": partial(confined, "abide", "among", 2.0),
    "strongest-tenth": partial(confined, "abide", "strongest", 2.0),
    "blocks": partial(confined, "functional", "blocks", 2.0),
    "hubs-and-opposite": partial(planted.both_ways, "hubs"),
    "unobserved-pairs": planted.unobserved_pairs,
    "20-traits": many_traits,
}
_HOLDOUTS = {"mrn114_counts": 0.2, "pixar": 0.2, "mrn114": "hard"}
SITUATIONS = {
    "replication/strict": Situation(partial(replication, True, None), 36),
    "replication/plain": Situation(partial(replication, False, None), 20),
    "replication/40-people": Situation(partial(replication, False, 40), 20),
    **{f"truth/{n}-people": Situation(partial(known_truth, n), 20) for n in (40, 120, 300)},
    **{
        f"convergence/{name}": Situation(make, 10, whole_length=True)
        for name, make in _SLOW.items()
    },
    **{
        f"real/{name}": Situation(
            partial(question, name, None, {}), 1, _MEASURES.get(name), whole_length=True
        )
        for name in QUESTIONS
    },
    **{
        f"real/{name}-density-{density}": Situation(
            partial(question, name, density, {}), 1, whole_length=True
        )
        for name in ("pixar", "abide")
        for density in (0.1, 0.2, 0.35)
    },
    **{
        f"held-out/{name}": Situation(
            partial(question, name, None, {"holdout": holdout}), 3, _held_out
        )
        for name, holdout in _HOLDOUTS.items()
    },
}
