"""The demo's study as functional connectivity: correlations of simulated time series.

A region's signal is a weighted sum of independent sources, plus noise of its own that brings its
variance to 1. So two regions' true correlation is the sum, over the sources, of the products of
their loadings. What age and motion add to a region's variance is taken from its own noise, and
leaves every other correlation as it was. That is why the truth is known exactly.
"""

import numpy as np
import pandas as pd

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.regions import COORDINATES
from nrr_torch.cohort.simulation import KnownStudy, simulate_development

_VOLUMES = 300  # ten minutes, at one every two seconds
# The most of a region's variance that each kind of source explains. Together they are at most 1.
_STABLE_SHARE = 0.55
_AGE_SHARE = 0.25
_MOTION_SHARE = 0.20
_PERSONAL_SOURCES = 4
_MOTION_REACH = 40.0  # millimetres


def simulate_correlations(seed: int = 0) -> KnownStudy:
    """Correlation matrices for the people and the regions of `simulate_development`.

    With `age`, the correlations within a frontoparietal set of regions rise and level off, and
    those within an occipitotemporal set fall. Head `motion` is a confound: the young move more,
    and it raises the correlations of nearby regions.
    """
    structural, structural_truth = simulate_development("binary", seed)
    regions = structural.regions
    traits = structural.traits
    rising = (structural_truth > 0).any(1)  # [V]
    falling = (structural_truth < 0).any(1)

    # A second key keeps these numbers apart from those that made the people.
    rng = np.random.default_rng([seed, 1])
    usual_loadings = _usual_loadings(regions)
    sensitivity = rng.uniform(0.6, 1.0, len(regions))
    rising_edges = np.outer(sensitivity * rising, sensitivity * rising)
    falling_edges = np.outer(sensitivity * falling, sensitivity * falling)
    nearness = _nearness(regions)
    age = traits["age"].to_numpy()
    maturity = _from_zero_to_one(-np.exp(-age / 5))
    youth = _from_zero_to_one(-age)
    movement = _from_zero_to_one(np.log(traits["motion"].to_numpy()))

    networks = []
    for subject in range(len(traits)):
        loadings = _personal_loadings(usual_loadings, rng)
        correlation = loadings @ loadings.T
        correlation += _AGE_SHARE * maturity[subject] * rising_edges
        correlation += _AGE_SHARE * youth[subject] * falling_edges
        correlation += _MOTION_SHARE * movement[subject] * nearness
        np.fill_diagonal(correlation, 1)
        networks.append(_scan(correlation, rng))

    truth = np.sign(rising_edges - falling_edges).astype(int)
    np.fill_diagonal(truth, 0)
    cohort = Cohort(np.array(networks), traits, regions=regions, family="continuous")
    return KnownStudy(cohort, truth)


def _usual_loadings(regions: pd.DataFrame) -> np.ndarray:
    """Loadings on one global source, one for each lobe and one for each mirrored pair.

    The result is [V, sources].
    """
    area = regions["name"].str.partition(" ")[2]  # the name without its side
    in_brain = np.ones((len(regions), 1))
    in_lobe = pd.get_dummies(regions["lobe"]).to_numpy(float)
    in_area = pd.get_dummies(area).to_numpy(float)
    return np.hstack([0.8 * in_brain, in_lobe, 0.9 * in_area])


def _personal_loadings(usual: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One person's loadings, [V, sources]. Each moves many edges, so their noise is correlated."""
    regions, sources = usual.shape
    source_strength = rng.lognormal(0, 0.2, sources)
    regional_strength = rng.lognormal(0, 0.2, usual.shape)
    personal = rng.normal(0, 0.3, (regions, _PERSONAL_SOURCES))
    loadings = np.hstack([usual * source_strength * regional_strength, personal])
    return np.sqrt(_STABLE_SHARE) * loadings / np.linalg.norm(loadings, axis=1, keepdims=True)


def _nearness(regions: pd.DataFrame) -> np.ndarray:
    """The correlation of the motion artefact between regions, [V, V]."""
    places = regions[COORDINATES].to_numpy(float)
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    return np.exp(-distance / _MOTION_REACH)


def _scan(correlation: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The sample correlations of one scan, to the four decimals that a file would hold."""
    signals = np.linalg.cholesky(correlation) @ rng.normal(size=(len(correlation), _VOLUMES))
    lower = np.tril(np.corrcoef(signals), -1).round(4)
    return lower + lower.T


def _from_zero_to_one(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / np.ptp(values)
