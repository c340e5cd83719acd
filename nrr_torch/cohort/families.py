"""The values that the edges of each family may take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Support:
    """The allowed values. NaN fails every comparison, and so lies within every support."""

    outside: Callable[[np.ndarray], np.ndarray]  # whether each value is not allowed
    rule: str  # continues "edges must be ..."
    way_out: str  # the advice that ends the error


def _not_count(values: np.ndarray) -> np.ndarray:
    return (values < 0) | (values > np.floor(values)) | np.isinf(values)


# From the narrowest to the widest.
SUPPORTS = {
    "binary": Support(
        outside=lambda values: _not_count(values) | (values > 1),
        rule="0 or 1",
        way_out="Turn weights into edges with --threshold or --density (threshold= or density= in "
        "nrr.load), or leave out --family (family=)",
    ),
    "count": Support(
        outside=_not_count,
        rule="whole numbers from 0 up",
        way_out="For other weights, give --family continuous (family='continuous'). Fractional "
        "fibre counts are then fitted on a log scale",
    ),
    "continuous": Support(
        outside=np.isinf,
        rule="finite",
        way_out="Mark an edge that was not observed with NaN",
    ),
}
FAMILIES = tuple(SUPPORTS)
CORRELATIONS = Support(
    outside=lambda values: np.abs(values) >= 1,
    rule="between -1 and 1 for Fisher's z",
    way_out="Leave out --fisher",
)
