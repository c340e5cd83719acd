"""Networks as vectors, and what the values show of the order that they are laid out in.

Every order runs row by row. Below, `vectors` and `sample` are [subjects, values].
"""

from math import isqrt

import numpy as np

_WITHOUT_DIAGONAL = ("lower", "upper")
_WITH_DIAGONAL = ("lower-diagonal", "upper-diagonal")
TRIANGLES = (*_WITHOUT_DIAGONAL, *_WITH_DIAGONAL)
FULL = "full"
ORDERS = (*TRIANGLES, FULL)
# With fewer regions than this, a wrong order can look right by chance.
_FEWEST_TO_INFER = 10
# Evidence that takes products of matrices is not sought in larger networks.
_MOST_TO_WEIGH = 2000
# The subjects whose values are looked at.
_SAMPLE = 20


def regions_of(length: int) -> int | None:
    """The number of regions that form this many pairs, if there is one."""
    regions = (1 + isqrt(1 + 8 * length)) // 2
    return regions if length >= 3 and regions * (regions - 1) // 2 == length else None


def size_in(length: int, order: str) -> int | None:
    """The number of regions in a vector of this length and order, if it can be one."""
    if order == FULL:
        return isqrt(length) if length >= 4 and isqrt(length) ** 2 == length else None
    regions = regions_of(length)
    if regions is None:
        return None
    return regions - 1 if order in _WITH_DIAGONAL else regions


def could_be_vector(length: int) -> bool:
    """Whether a network in some order has this many values."""
    return any(size_in(length, order) for order in ORDERS)


def _positions(length: int, order: str) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each value of a triangle, both [values]."""
    size = size_in(length, order) or 0
    offset = 0 if order in _WITH_DIAGONAL else 1
    if order.startswith("lower"):
        rows, columns = np.tril_indices(size, -offset)
    else:
        rows, columns = np.triu_indices(size, offset)
    return rows, columns


def fill(vectors: np.ndarray, order: str) -> np.ndarray:
    """Vectors as float32 matrices [subjects, V, V]. A triangle is mirrored."""
    size = size_in(vectors.shape[1], order) or 0
    with np.errstate(over="ignore"):
        if order == FULL:
            return vectors.astype(np.float32).reshape(-1, size, size)
        rows, columns = _positions(vectors.shape[1], order)
        matrices = np.zeros((len(vectors), size, size), np.float32)
        matrices[:, rows, columns] = vectors
        matrices[:, columns, rows] = vectors
    return matrices


def are_whole_matrices(vectors: np.ndarray) -> bool:
    """Whether each row is a matrix, row by row, as symmetry or an empty triangle shows."""
    size = size_in(vectors.shape[1], FULL) or 0
    if size < 3 or not len(vectors):
        return False
    lower = np.tri(size, k=-1, dtype=bool)
    stride = 1 + len(vectors) // _SAMPLE
    # The first row alone spares nearly every ordinary matrix the rest of the check.
    for sample in (vectors[:1], vectors[::stride]):
        matrices = np.nan_to_num(fill(sample, FULL), posinf=0, neginf=0)
        below = matrices[:, lower]
        above = matrices.swapaxes(1, 2)[:, lower]
        symmetric = np.allclose(below, above, rtol=1e-3, atol=1e-5 * np.abs(below).max())
        if not symmetric and below.any() and above.any():
            return False
    # A few equal values, or a few zeros, are chance.
    edges = below if below.any() else above
    varied_edges = int((edges != np.median(edges)).sum())
    if symmetric:
        return varied_edges >= 4
    return varied_edges >= 12 and size >= 5


def has_full_diagonal(vectors: np.ndarray) -> bool:
    """Whether, with each row as a whole matrix, the diagonal holds one value and the rest vary."""
    size = size_in(vectors.shape[1], FULL) or 0
    if size < 3:
        return False
    diagonal = vectors[:, :: size + 1]
    if len(np.unique(diagonal)) > 1:
        return False
    edges = vectors[:_SAMPLE, ~np.eye(size, dtype=bool).ravel()]
    ever_differs = (edges != diagonal[0, 0]).any(0)
    return bool(ever_differs.mean() > 0.5)


def infer_order(vectors: np.ndarray) -> tuple[str, str] | None:
    """The order and the reason for it, where the values rule out every other."""
    if are_whole_matrices(vectors):
        return FULL, ", because each is then symmetric, or one triangle"
    size = regions_of(vectors.shape[1]) or 0
    if size < 4:
        return None
    sample = vectors[:_SAMPLE].astype(np.float64)
    marked = [order for order in _WITH_DIAGONAL if _has_constant_diagonal(sample, order)]
    if len(marked) == 1:
        return marked[0], ", because the diagonal's places all hold one value"
    if size < _FEWEST_TO_INFER or not np.isfinite(sample).all() or len(np.unique(sample)) <= size:
        return None
    return _order_of_correlations(sample)


def _order_of_correlations(sample: np.ndarray) -> tuple[str, str] | None:
    """The order and the reason for it, if just one gives valid correlation matrices."""
    largest = np.abs(sample).max()
    if largest > 5:  # too large even for Fisher's z
        return None
    fisher = largest > 1
    order = _only_valid_order(np.tanh(sample) if fisher else sample)
    if order is None:
        return None
    # Reading a strong first off-diagonal as the diagonal can make an invalid matrix valid.
    by_structure = likeliest_order(sample)
    if by_structure is None:
        trusted = not fisher and _may_be_variances(sample, order)
    else:
        trusted = by_structure == order
    if not trusted:
        return None
    scale = " from Fisher's z" if fisher else ""
    return order, f", because only that order gives valid correlation matrices{scale}"


def _only_valid_order(correlations: np.ndarray) -> str | None:
    """The order in which every vector is a correlation matrix, if none is in any other."""
    first, rest = correlations[0], correlations[1:]
    valid = [order for order in TRIANGLES if _is_correlation(first, order)]
    if len(valid) != 1:
        return None
    if not all(_is_correlation(vector, valid[0]) for vector in rest):
        return None
    rivals = [order for order in TRIANGLES if order not in valid]
    if any(_is_correlation(vector, rival) for rival in rivals for vector in rest):
        return None
    return valid[0]


def likeliest_order(vectors: np.ndarray) -> str | None:
    """The triangle's order that gives by far the most structure, if one does.

    In a brain network, two regions' edges to the others rise and fall together, or oppositely. A
    wrong order scatters each region's edges over many rows, and most of that is lost. This is
    evidence and not proof, so it only guides advice and warnings.
    """
    size = regions_of(vectors.shape[1]) or 0
    if not _FEWEST_TO_INFER <= size <= _MOST_TO_WEIGH:
        return None
    subjects = max(1, min(8, 10**6 // size**2))
    ranks = np.array([_ranks(vector) for vector in vectors[:subjects]])
    # Among a handful of edges, chance alone makes structure.
    varied_edges = (ranks != np.median(ranks, axis=1, keepdims=True)).sum(1)
    if varied_edges.mean() < 2 * size:
        return None
    scores = {order: _structure(fill(ranks, order)) for order in TRIANGLES}
    runner_up, best = sorted(scores.values())[-2:]
    # Without structure, a score is 1 with a standard deviation of about 2 / V.
    clear = best > 1.15 * runner_up and best > max(runner_up, 1) + 14 / size
    return max(scores, key=lambda order: scores[order]) if clear else None


def definite_order(vectors: np.ndarray) -> str | None:
    """The order with a diagonal that gives covariance or precision matrices, if only one does.

    Like `likeliest_order`, it is only evidence.
    """
    size = regions_of(vectors.shape[1]) or 0
    sample = vectors[:3].astype(np.float64)
    if not _FEWEST_TO_INFER <= size <= _MOST_TO_WEIGH or not np.isfinite(sample).all():
        return None
    # Weights that fall off with distance can pass for a covariance, but are never negative.
    if (sample < 0).mean() < 0.05:
        return None
    if any(_is_correlation(sample[0], order) for order in _WITHOUT_DIAGONAL):
        return None
    definite = []
    for order in _WITH_DIAGONAL:
        matrices = fill(sample, order).astype(np.float64)
        # nilearn divides the diagonal by the root of 2.
        matrices *= 1 + np.eye(size - 1) / 2
        if np.linalg.eigvalsh(matrices).min() > 0:
            definite.append(order)
    return definite[0] if len(definite) == 1 else None


def _ranks(vector: np.ndarray) -> np.ndarray:
    """Mid-ranks, so that a few huge counts do not decide."""
    _, codes, counts = np.unique(np.nan_to_num(vector), return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[codes]


def _structure(matrices: np.ndarray) -> float:
    """The mean squared inner product of two rows, against that of independent edges."""
    size = matrices.shape[-1]
    off_diagonal = ~np.eye(size, dtype=bool)
    means = matrices[:, off_diagonal].mean(1, dtype=np.float64)
    centred = (matrices - means[:, None, None]) * off_diagonal
    squared_products = np.square((centred @ centred)[:, off_diagonal]).sum(1)
    sum_of_squares = np.square(centred).sum((1, 2))
    return float(np.mean(size * squared_products / np.maximum(sum_of_squares**2, 1e-300)))


def _has_constant_diagonal(sample: np.ndarray, order: str) -> bool:
    """Whether the diagonal's places in this order all hold one value, and not by chance."""
    rows, columns = _positions(sample.shape[1], order)
    diagonal = sample[:, rows == columns]
    edges = sample[:, rows != columns]
    value = diagonal[0, 0]
    if not np.isclose(diagonal, value, rtol=1e-5, atol=0, equal_nan=True).all():
        return False
    rare_among_edges = np.isclose(edges, value, equal_nan=True).mean() < 0.01
    if diagonal.shape[1] + 1 < _FEWEST_TO_INFER:
        mostly_distinct = 2 * len(np.unique(edges)) > edges.size
        return bool(rare_among_edges and diagonal.size >= 8 and mostly_distinct)
    # In sparse networks a diagonal of zeros is not enough.
    return bool(rare_among_edges or likeliest_order(sample) == order)


def _may_be_variances(sample: np.ndarray, order: str) -> bool:
    """Whether the diagonal's places, if the order has any, could hold variances."""
    rows, columns = _positions(sample.shape[1], order)
    diagonal = sample[:, rows == columns]
    if not diagonal.size:
        return True
    # Cauchy and Schwarz's bound, doubled because nilearn divides the diagonal by the root of 2.
    bound = 2 * diagonal[:, rows] * diagonal[:, columns]
    return bool((diagonal > 0).all() and (np.square(sample) <= bound).all())


def _is_correlation(vector: np.ndarray, order: str) -> bool:
    """Whether a vector makes a positive semi-definite matrix, given a diagonal of ones."""
    matrix = fill(vector[None], order)[0].astype(np.float64)
    np.fill_diagonal(matrix, 1 + 1e-3)  # for the rounding of printed values
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
