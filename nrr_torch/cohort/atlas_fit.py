"""How well a region table fits the networks. A table in the wrong order shows in nothing else.

In a brain, edges are stronger between regions that are near each other, or in one network.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.regions import COORDINATES, groupings

NEARNESS = "nearness"
_FEWEST_REGIONS = 20
# A region sits with another group if its edges there are stronger by so many of their sd.
_MARGIN = 0.5
# Nearness gives 0.3 to 0.7 in real cohorts, and networks 0.1 to 0.4. A shuffled table gives 0.
_LEAST_FIT = {NEARNESS: 0.2, "network": 0.03}
_MOST_SUBJECTS = 100


class AtlasFit(NamedTuple):
    """One column's fit to the mean network."""

    column: str  # a grouping, or NEARNESS for the coordinates
    # Spearman's, over the pairs: of the mean edge with being near, or with being in one group.
    correlation: float
    # Each region whose edges are stronger to another group than to its own, and that group.
    strays: dict[str, str]

    @property
    def is_poor(self) -> bool:
        """Whether it fits no better than it would in any order."""
        return self.correlation < _LEAST_FIT.get(self.column, -np.inf)


def atlas_fits(cohort: Cohort) -> list[AtlasFit]:
    """The fit of the coordinates, and of each grouping. None for few regions or a flat mean."""
    regions = cohort.regions
    columns = {name: labels for name, labels in groupings(regions).items() if name in regions}
    has_coordinates = all(axis in regions for axis in COORDINATES)
    if len(regions) < _FEWEST_REGIONS or not (columns or has_coordinates):
        return []
    mean = _mean_network(cohort)
    if mean is None:
        return []

    fits = []
    if has_coordinates:
        places = regions[COORDINATES].apply(pd.to_numeric, errors="coerce").to_numpy(float)
        distances = np.linalg.norm(places[:, None] - places, axis=2)
        fits.append(AtlasFit(NEARNESS, _rank_correlation(mean, -distances), {}))
    for name, labels in columns.items():
        codes, _ = pd.factorize(labels)
        together = (codes[:, None] == codes) & (codes >= 0)
        strays = _strays(mean, labels, regions["name"])
        fits.append(AtlasFit(name, _rank_correlation(mean, together), strays))
    return [fit for fit in fits if np.isfinite(fit.correlation)]


def _mean_network(cohort: Cohort) -> np.ndarray | None:
    """The symmetric mean [regions, regions], or None unless two halves of the cohort share it."""
    subjects = cohort.networks[:: 1 + len(cohort) // _MOST_SUBJECTS]
    if len(subjects) < 2:
        return None
    # Without arcsinh, a few huge fibre counts would decide every comparison.
    first, second = (subjects[start::2].arcsinh().nanmean(0).numpy(force=True) for start in (0, 1))
    if not _rank_correlation(first, second) > 0.7:
        return None
    mean = (first + first.T + second + second.T) / 4
    np.fill_diagonal(mean, np.nan)
    return mean


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Spearman's correlation of two matrices below their diagonals, or NaN if one is constant."""
    lower = np.tri(len(first), k=-1, dtype=bool)
    pairs = pd.DataFrame({"first": first[lower], "second": second[lower]}, dtype=float)
    return float(pairs.corr("spearman").to_numpy()[0, 1])


def _strays(mean: np.ndarray, labels: pd.Series, names: pd.Series) -> dict[str, str]:
    """The regions that sit with another group, the clearest first."""
    edges = pd.DataFrame(mean)
    # Without each region's own level, every region would sit with the group of the hubs.
    edges = edges.sub(edges.mean(axis=1), axis=0)
    to_groups = edges.groupby(labels.to_numpy()).mean()  # [groups, regions]
    leads = {}
    for region, label in labels.dropna().items():
        lead = to_groups[region].max() - to_groups[region][label]
        if lead > _MARGIN * edges[region].std():
            leads[region] = lead / edges[region].std()
    clearest_first = sorted(leads, key=lambda region: -leads[region])
    return {names[region]: str(to_groups[region].idxmax()) for region in clearest_first}
