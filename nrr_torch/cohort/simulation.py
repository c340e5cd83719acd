"""Simulated studies: the paper's, and the demo's.

No setting of the model generates the paper's. It describes three regimes but gives no
probabilities. These were chosen from its description, to keep the density near 0.4 throughout,
before any score was computed.
"""

from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.errors import check_choice

REGIONS = 20
# The chance of an edge, at low values of the trait and at high ones.
_EARLY_WITHIN_GROUP = 0.75
_EARLY_BETWEEN_GROUPS = 0.10
_LATE_WITHIN_HEMISPHERE = 0.25
_LATE_BETWEEN_HEMISPHERES = 0.60
# The small worlds between them.
_RING_NEIGHBOURS = 8
_REWIRING = 0.15


def simulate_study(seed: int = 0) -> Cohort:
    """60 subjects of 20 regions: four networks at each value of the trait `x`, 1 to 15.

    Up to 5, two of each four are assortative by hemisphere and two by lobe. From 6 to 10 they are
    Watts-Strogatz small worlds. From 11 on, most edges run between the hemispheres.
    """
    rng = np.random.default_rng(seed)
    positions = np.arange(REGIONS)
    side = positions // 10
    lobe = positions // 5 % 2

    def block_model(group: np.ndarray, within: float, between: float) -> np.ndarray:
        chance = np.where(group[:, None] == group, within, between)
        return _mirrored(rng.random((REGIONS, REGIONS)) < chance)

    trait = np.repeat(np.arange(1, 16), 4)
    networks = []
    for subject, value in enumerate(trait):
        if value <= 5:
            group = lobe if subject % 2 else side
            networks.append(block_model(group, _EARLY_WITHIN_GROUP, _EARLY_BETWEEN_GROUPS))
        elif value <= 10:
            ring = nx.watts_strogatz_graph(REGIONS, _RING_NEIGHBOURS, _REWIRING, seed=rng)
            networks.append(nx.to_numpy_array(ring, nodelist=range(REGIONS)))
        else:
            networks.append(block_model(side, _LATE_WITHIN_HEMISPHERE, _LATE_BETWEEN_HEMISPHERES))
    regions = pd.DataFrame(
        {
            "name": [f"{letter}{number}" for letter in "LR" for number in range(1, 11)],
            "hemisphere": np.array(["left", "right"])[side],
            "lobe": np.array(["front", "back"])[lobe],
        }
    )
    return Cohort(np.array(networks), {"x": trait}, regions=regions)


def _mirrored(matrices: np.ndarray) -> np.ndarray:
    """Symmetric matrices [..., V, V] with a zero diagonal, from the lower triangles of these."""
    lower = np.tril(matrices, -1)
    return lower + lower.swapaxes(-1, -2)


# The right hemisphere's regions: each one's lobe, and its rough place in MNI millimetres.
_ATLAS = {
    "superior frontal": ("frontal", 14, 32, 48),
    "middle frontal": ("frontal", 38, 36, 28),
    "inferior frontal": ("frontal", 50, 24, 8),
    "orbitofrontal": ("frontal", 22, 46, -14),
    "precentral": ("frontal", 40, -8, 50),
    "postcentral": ("parietal", 48, -26, 46),
    "superior parietal": ("parietal", 24, -60, 58),
    "inferior parietal": ("parietal", 48, -56, 36),
    "precuneus": ("parietal", 8, -56, 40),
    "superior temporal": ("temporal", 56, -16, 4),
    "middle temporal": ("temporal", 58, -40, -6),
    "fusiform": ("temporal", 36, -46, -20),
    "lateral occipital": ("occipital", 36, -84, 4),
    "cuneus": ("occipital", 10, -84, 24),
    "lingual": ("occipital", 16, -70, -6),
    "anterior cingulate": ("limbic", 6, 28, 20),
    "posterior cingulate": ("limbic", 6, -34, 32),
    "hippocampus": ("limbic", 28, -18, -16),
}
_RISING = ("superior frontal", "middle frontal", "superior parietal", "inferior parietal")
_FALLING = ("middle temporal", "fusiform", "lateral occipital", "lingual")
_SUBJECTS = 100
# Of the edges among the rising regions, and of those among the falling ones.
_SHARE_CHANGING = 0.75
# From a predictor with standard logistic noise to an edge of each family.
_EDGES = {
    "binary": lambda noisy: noisy > 0,
    "count": lambda noisy: np.floor(np.exp(1.5 + 0.5 * noisy)),
    "continuous": lambda noisy: 0.35 + 0.09 * noisy,
}


class KnownStudy(NamedTuple):
    """A simulated cohort, with the edges that truly change."""

    cohort: Cohort
    truth: np.ndarray  # 1 where an edge rises with age, -1 where it falls, or 0  [V, V]


def simulate_development(family: str = "binary", seed: int = 0) -> KnownStudy:
    """100 people aged 8 to 22, on 36 cortical and limbic regions.

    Near regions and mirror images are the most connected, and each person's network has a layout of
    its own. With `age`, edges within a frontoparietal set of regions rise and level off, and those
    within an occipitotemporal set fall. Head `motion` is a confound: the young move more, and it
    weakens long edges.
    """
    check_choice("family", family, _EDGES)
    rng = np.random.default_rng(seed)
    regions = _both_hemispheres()
    points = regions[["x", "y", "z"]].to_numpy(float)
    length = _standardised(np.linalg.norm(points[:, None] - points, axis=2))  # [V, V]

    rising = _some_edges_among(_RISING, rng)
    falling = _some_edges_among(_FALLING, rng)
    affinity = _affinity(points, rng)  # [subjects, V, V]
    # The sets that change are systems, whose edges about half the people have.
    intercept = np.where(rising | falling, -affinity.mean(0), -1.0)
    intercept = intercept + 0.4 * rng.normal(size=length.shape)

    age = rng.uniform(8, 22, _SUBJECTS).round(1)
    motion = np.exp(-1.9 - 0.05 * (age - 15) + 0.35 * rng.normal(size=_SUBJECTS)).round(3)
    predictor = (
        affinity
        + intercept
        + _effect(-np.exp(-age / 7), per_sd=1.3 * rising)
        + _effect(age, per_sd=-1.2 * falling)
        + _effect(np.log(motion), per_sd=-0.3 * length.clip(0))
        + 0.25 * rng.normal(size=(_SUBJECTS, 1, 1))
    )
    edges = _EDGES[family](predictor + rng.logistic(size=predictor.shape))

    ids = [f"sub-{number:03}" for number in range(1, _SUBJECTS + 1)]
    traits = pd.DataFrame({"age": age, "motion": motion}, ids)
    cohort = Cohort(_mirrored(edges.astype(float)), traits, regions=regions, family=family)
    return KnownStudy(cohort, truth=rising.astype(int) - falling)


def _both_hemispheres() -> pd.DataFrame:
    """The region table: the atlas mirrored to the left, and then as it is."""
    rows = [
        (f"{side} {name}", side, lobe, sign * x, y, z)
        for side, sign in (("left", -1), ("right", 1))
        for name, (lobe, x, y, z) in _ATLAS.items()
    ]
    return pd.DataFrame(rows, columns=["name", "hemisphere", "lobe", "x", "y", "z"])


def _some_edges_among(areas: tuple[str, ...], rng: np.random.Generator) -> np.ndarray:
    """A random share of the edges that join these areas, in either hemisphere, bool [V, V]."""
    area_of_region = np.tile(list(_ATLAS), 2)
    inside = np.isin(area_of_region, areas)
    among = np.outer(inside, inside)
    return _mirrored(among & (rng.random(among.shape) < _SHARE_CHANGING))


def _affinity(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The inner products of each person's regions in a latent space, [subjects, V, V].

    In that space, a region's mirror image differs from it only in a fourth coordinate.
    """
    left_right = points[:, 0]
    usual = np.c_[np.abs(left_right), points[:, 1:], 15 * np.sign(left_right)]
    usual = (usual - usual.mean(0)) / 30
    # Each person's regions stray from their usual places. If they hardly did, the data would say
    # little of how far, and the chains would be slow to agree on it.
    places = usual + 0.55 * rng.normal(size=(_SUBJECTS, *usual.shape))
    return places @ places.swapaxes(1, 2)


def _effect(trait: np.ndarray, per_sd: np.ndarray) -> np.ndarray:
    """What a trait [subjects] adds to the predictor [subjects, V, V], at these slopes [V, V]."""
    return np.multiply.outer(_standardised(trait), per_sd)


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()
