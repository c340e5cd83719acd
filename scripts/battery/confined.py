"""A cohort's real slopes, set to exactly 0 outside a mask, and given to a made-up trait."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

from scripts.battery.cases import Case, Situation, span_of
from scripts.battery.cohorts import Sample, people, slopes, without

# Each cohort's traits whose slopes are taken, and the regions of a case.
_COHORTS = {
    "abide": (("age", "mean_fd"), None),
    "functional": (("age",), 50),
    "structural": (("age",), 50),
    "pixar": (("Age",), 50),
}
# The root mean square of the slopes, in standard errors, before the mask.
_STRENGTHS = {"weak": 1.0, "strong": 2.0}
# The false share of a short list varies widely from fit to fit.
_FITS = {"weak": 40, "strong": 20}
_SUBJECTS = 150
# A weak effect on so few edges is seldom found, and `truth/` has strong ones on every edge.
_LEFT_OUT = {("among", "weak"), ("strongest", "weak"), ("everywhere", "strong")}


def _systems(scans: Sample) -> np.ndarray:
    return pd.factorize(scans.regions["network"])[0]


def _system_rows(scans: Sample, rng: Generator) -> np.ndarray:
    """Every edge of the largest system."""
    system = _systems(scans)
    return scans.ends_among(np.flatnonzero(system == np.bincount(system).argmax())) > 0


def _blocks(scans: Sample, rng: Generator) -> np.ndarray:
    system = _systems(scans)
    source, target = scans.ends
    chosen = np.triu(rng.random((system.max() + 1,) * 2) < 0.5)
    return (chosen | chosen.T)[system[source], system[target]]


def _random_regions(share: float, ends: int, scans: Sample, rng: Generator) -> np.ndarray:
    count = len(scans.regions)
    return scans.ends_among(rng.choice(count, int(share * count), replace=False)) >= ends


def _strongest(scans: Sample, rng: Generator) -> np.ndarray:
    mean = scans.edges.mean(0)
    return mean > np.quantile(mean, 0.9)


MASKS: dict[str, Callable[[Sample, Generator], np.ndarray]] = {
    "everywhere": lambda scans, rng: np.ones(scans.edges.shape[1], bool),
    "system": _system_rows,
    "blocks": _blocks,
    "rows": partial(_random_regions, 1 / 3, 1),
    "among": partial(_random_regions, 1 / 2, 2),
    "strongest": _strongest,
    "scattered": lambda scans, rng: rng.random(scans.edges.shape[1]) < 0.5,
}


def _with_systems(scans: Sample) -> Sample:
    """A cohort without an atlas gets six systems, by Ward's clustering of its mean network."""
    if "network" in scans.regions:
        return scans
    from scipy.cluster.hierarchy import fcluster, ward

    system = fcluster(ward(scans.edges.mean(0).max() - scans.edges.mean(0)), 6, "maxclust")
    return scans._replace(regions=scans.regions.assign(network=[f"system {x}" for x in system]))


def confined(name: str, mask: str, strength: float, rng: Generator) -> Case:
    traits, regions = _COHORTS[name]
    whole = _with_systems(people(name)).of_regions(regions, rng)
    real = stats.zscore(whole.traits[rng.choice(traits)].to_numpy())
    slope = slopes(whole.edges, real)[0]
    scans = whole._replace(edges=whole.edges.mean(0) + without(whole.edges, real))
    scans = scans.of_people(_SUBJECTS, rng)
    x = rng.normal(size=_SUBJECTS)
    error = slopes(scans.edges, x)[1]
    varies = error > 1e-9
    slope *= strength / np.sqrt(np.mean((slope[varies] / error[varies]) ** 2))
    slope *= MASKS[mask](scans, rng) & varies
    cohort = scans.cohort(scans.edges + np.outer(x, slope), x=x)
    return Case(cohort, {"formula": "x"}, truth=slope * span_of(x))


SITUATIONS = {
    f"confined/{mask}-{word}-{name}": Situation(
        partial(confined, name, mask, strength), _FITS[word]
    )
    for mask in MASKS
    for word, strength in _STRENGTHS.items()
    for name in _COHORTS
    if (mask, word) not in _LEFT_OUT
}
