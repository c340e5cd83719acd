"""Binary networks: MRN-114 under the calibrated model, and thresholded correlations."""

import numpy as np
from numpy.random import Generator
from scipy import stats

from nrr_torch.cohort.blocks import find_blocks
from scripts.battery import confounds
from scripts.battery.cases import Case, Situation, two_groups
from scripts.battery.cohorts import FUNCTIONAL, Sample, people, sample


def _mrn114(rng: Generator, regions: int | None = None) -> tuple[Sample, np.ndarray]:
    """MRN-114's networks, and its FSIQ, shuffled."""
    scans = people("mrn114").of_regions(regions, rng)
    return scans, rng.permutation(scans.traits["FSIQ"].to_numpy())


def _is_variable(scans: Sample) -> np.ndarray:
    return abs(scans.edges.mean(0) - 0.5) <= 0.4


def shuffled(rng: Generator) -> Case:
    scans, x = _mrn114(rng, 30)
    return Case(scans.cohort(x=x))


def rescanned(rng: Generator) -> Case:
    """Everybody twice, with a fifth of each scan's edges drawn afresh from their frequency."""
    scans, x = _mrn114(rng, 30)
    person = np.tile(np.arange(len(x)), 2)
    edges = scans.edges[person]
    fresh = rng.random(edges.shape) < edges.mean(0)
    edges = np.where(rng.random(edges.shape) < 0.2, fresh, edges)
    return Case(scans.cohort(edges, x=x[person], who=person), {"trait": "x", "group": "who"})


def small_group(rng: Generator) -> Case:
    scans, _ = _mrn114(rng, 30)
    return Case(scans.of_people(None, rng).cohort(x=two_groups(10, len(scans.edges))))


def thresholded(rng: Generator) -> Case:
    """Each subject's strongest fifth of correlations, with a skewed confound."""
    scans = sample(rng, 150, among=FUNCTIONAL)
    hidden = rng.normal(size=150)
    weights = confounds.moved(scans, hidden, rng)
    edges = weights > np.quantile(weights, 0.8, 1, keepdims=True)
    cohort = scans.cohort(edges, x=confounds.following(hidden, rng), c=np.exp(hidden))
    return Case(cohort, {"trait": "x", "adjust": "c"})


def _overwritten(
    scans: Sample, x: np.ndarray, affected: np.ndarray, size: float, turns: bool, rng: Generator
) -> Case:
    """With q the trait's rank in (-1, 1), overwrite a planted edge by [g > 0] with probability
    size |g|, where g is q, or 1 - 2 q^2 for a rise and fall.
    """
    q = 2 * stats.rankdata(x)[:, None] / (len(x) + 1) - 1
    pull = 1 - 2 * q**2 if turns else q
    edges = np.where(
        rng.random(scans.edges.shape) < size * abs(pull) * affected, pull > 0, scans.edges
    )
    # At the 10th and the 90th percentile, q is -0.8 and 0.8.
    return Case(
        scans.cohort(edges, x=x), truth=0.8 * size * affected, signs_only=turns, turns=turns
    )


def subnetwork(rng: Generator) -> Case:
    """On the variable pairs among 16 regions of the better connected half."""
    scans, x = _mrn114(rng)
    degree = np.bincount(np.concatenate(scans.ends), np.tile(scans.edges.mean(0), 2))
    chosen = rng.choice(np.argsort(-degree)[: len(degree) // 2], 16, replace=False)
    affected = (scans.ends_among(chosen) == 2) & _is_variable(scans)
    return _overwritten(scans, x, affected, rng.choice([0.25, 0.4, 0.6]), False, rng)


def block(rng: Generator) -> Case:
    """A faint shift, or rise and fall, of the variable pairs of a block that has 20 to 100."""
    scans, x = _mrn114(rng)
    blocks = find_blocks(scans.regions)
    masks = [blocks.mask(row).numpy() & _is_variable(scans) for row in blocks.table.index]
    affected = rng.choice([mask for mask in masks if 20 <= mask.sum() <= 100])
    return _overwritten(scans, x, affected, 0.15, bool(rng.integers(2)), rng)


def weighted_calibrated(rng: Generator) -> Case:
    """The calibrated model, asked for by name, on correlations with a real confound."""
    case = confounds.real_age(rng)
    return case._replace(options={**case.options, "model": "calibrated"})


SITUATIONS = {
    "null/binary-shuffled": Situation(shuffled, 100),
    "null/binary-rescanned": Situation(rescanned, 100),
    "null/binary-small-group": Situation(small_group, 100),
    "null/binary-thresholded": Situation(thresholded, 100),
    "null/weighted-calibrated": Situation(weighted_calibrated, 100),
    "planted/binary-subnetwork": Situation(subnetwork, 20),
    "planted/binary-block": Situation(block, 20),
}
