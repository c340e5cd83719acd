"""Networks as vectors: one triangle of each matrix, laid end to end."""

from math import isqrt

import numpy as np

ORDERS = ("lower", "upper", "lower-diagonal", "upper-diagonal")
# With fewer regions than this, a wrong order can look right by chance.
_FEWEST_TO_INFER = 10
_SAMPLE = 20


def regions_of(length: int) -> int | None:
    """The number of regions that form this many pairs, if there is one."""
    regions = (1 + isqrt(1 + 8 * length)) // 2
    return regions if length >= 3 and regions * (regions - 1) // 2 == length else None


def _positions(length: int, order: str) -> tuple[np.ndarray, np.ndarray, int]:
    diagonal = order.endswith("diagonal")
    size = (regions_of(length) or 0) - diagonal
    if order.startswith("lower"):
        rows, columns = np.tril_indices(size, 0 if diagonal else -1)
    else:
        rows, columns = np.triu_indices(size, 0 if diagonal else 1)
    return rows, columns, size


def fill(vectors: np.ndarray, order: str) -> np.ndarray:
    """[subjects, values] as symmetric float32 matrices."""
    rows, columns, size = _positions(vectors.shape[1], order)
    matrices = np.zeros((len(vectors), size, size), np.float32)
    with np.errstate(over="ignore"):
        matrices[:, rows, columns] = matrices[:, columns, rows] = vectors
    return matrices


def infer_order(vectors: np.ndarray) -> tuple[str, str] | None:
    """The order and the reason for it, where the values leave no doubt."""
    size = regions_of(vectors.shape[1]) or 0
    sample = vectors[:_SAMPLE].astype(np.float64)
    if size >= _FEWEST_TO_INFER:
        marked = [order for order in ORDERS[2:] if _has_own_diagonal(sample, order)]
        if len(marked) == 1:
            return marked[0], ", because the diagonal's places all hold one value"
        if (
            np.isfinite(sample).all()
            and np.abs(sample).max() <= 1
            and len(np.unique(sample)) > size
        ):
            valid = {order: _valid_correlations(sample, order) for order in ORDERS}
            some = [order for order in ORDERS if valid[order].any()]
            if len(some) == 1 and valid[some[0]].all():
                return some[0], ", because only that order gives valid correlation matrices"
    return None


def _has_own_diagonal(sample: np.ndarray, order: str) -> bool:
    rows, columns, _ = _positions(sample.shape[1], order)
    diagonal = np.unique(sample[:, rows == columns])
    if len(diagonal) > 1:
        return False
    others = sample[:, rows != columns]
    return bool(np.isclose(others, diagonal[0], equal_nan=True).mean() < 0.01)


def _valid_correlations(sample: np.ndarray, order: str) -> np.ndarray:
    """Which vectors make a positive semi-definite matrix, given a diagonal of ones."""
    matrices = fill(sample, order).astype(np.float64)
    size = matrices.shape[-1]
    matrices[:, range(size), range(size)] = 1
    return np.linalg.eigvalsh(matrices)[:, 0] > -1e-3
