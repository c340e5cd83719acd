"""The order of the regions around a circle or along a matrix."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nrr_torch.cohort.labels import natural
from nrr_torch.cohort.regions import groupings

_MOST_GROUPS = 24


class Order(NamedTuple):
    regions: np.ndarray  # positions in the region table, in the order drawn
    groups: list[tuple[str, int, int]]  # each group's name, first place, and last place + 1
    grouping: str


def order_regions(regions: pd.DataFrame) -> Order:
    """By the finest grouping whose names can all be read, or as given if there is none."""
    options = groupings(regions)
    if not options:
        return Order(np.arange(len(regions)), [], "")
    sizes = {name: labels.nunique() for name, labels in options.items()}
    legible = [name for name in sizes if sizes[name] <= _MOST_GROUPS]
    grouping = max(legible, key=sizes.__getitem__) if legible else min(sizes, key=sizes.__getitem__)
    labels = options[grouping]
    members = [(name, labels == name) for name in sorted(labels.dropna().unique(), key=natural)]
    order: list[int] = []
    groups = []
    for name, mask in [*members, ("no group", labels.isna())]:
        if mask.any():
            groups.append((name, len(order), len(order) + int(mask.sum())))
            order.extend(np.flatnonzero(mask))
    return Order(np.array(order), groups, grouping)


def keep_apart(
    places: np.ndarray, priority: np.ndarray, gap: float, period: float = np.inf
) -> list[int]:
    """Which labels to print so that no two are nearer than `gap`. The higher priority wins."""
    kept: list[int] = []
    for label in np.argsort(-priority, kind="stable"):
        distance = np.abs(places[kept] - places[label])
        if (np.minimum(distance, period - distance) >= gap).all():
            kept.append(int(label))
    return sorted(kept)
