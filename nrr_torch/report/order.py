"""The order of the regions around a circle or along a matrix."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nrr_torch.cohort.labels import natural
from nrr_torch.cohort.regions import groupings

# The names of more groups than this cannot all be read.
_MOST_GROUPS = 24


class Group(NamedTuple):
    """Regions that are drawn side by side, in the places from `start` up to `stop`."""

    name: str
    start: int
    stop: int


class Order(NamedTuple):
    regions: np.ndarray  # positions in the region table, in the order drawn
    groups: list[Group]
    grouping: str  # the name of the column that gives them


def order_regions(regions: pd.DataFrame) -> Order:
    """The regions group by group, with those in no group last. Without groups they are as given."""
    options = groupings(regions)
    if not options:
        return Order(np.arange(len(regions)), groups=[], grouping="")
    grouping = _finest_legible({name: labels.nunique() for name, labels in options.items()})
    labels = options[grouping]
    masks = [(name, labels == name) for name in sorted(labels.dropna().unique(), key=natural)]
    masks.append(("no group", labels.isna()))

    order: list[int] = []
    groups = []
    for name, mask in masks:
        members = np.flatnonzero(mask)
        if len(members):
            groups.append(Group(name, start=len(order), stop=len(order) + len(members)))
            order.extend(members)
    return Order(np.array(order), groups, grouping)


def _finest_legible(group_counts: dict[str, int]) -> str:
    """The grouping with the most groups whose names can all be read, or else with the fewest."""
    legible = [name for name, count in group_counts.items() if count <= _MOST_GROUPS]
    if legible:
        return max(legible, key=lambda name: group_counts[name])
    return min(group_counts, key=lambda name: group_counts[name])


def keep_apart(
    places: np.ndarray, priority: np.ndarray, gap: float, period: float = np.inf
) -> list[int]:
    """Which labels to print so that no two are nearer than `gap`. The higher priority wins.

    Places on a circle come round again after a `period`.
    """
    kept: list[int] = []
    for label in np.argsort(-priority, kind="stable"):
        distance = np.abs(places[kept] - places[label])
        if (np.minimum(distance, period - distance) >= gap).all():
            kept.append(int(label))
    return sorted(kept)
