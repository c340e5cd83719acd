"""Orthonormal bases of a design, and the pieces in which large arrays are worked through."""

import torch
from torch import Tensor

# Numbers held at once in each working array.
PIECE = 2**21


def pieces(count: int, numbers_each: int) -> list[slice]:
    """Slices of `count` items, each so short that its numbers fit in one `PIECE`."""
    size = max(1, PIECE // numbers_each)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def row_pieces(table: Tensor) -> list[slice]:
    rows, columns = table.shape
    return pieces(rows, columns)


def column_pieces(table: Tensor) -> list[slice]:
    rows, columns = table.shape
    return pieces(columns, rows)


def span(columns: Tensor) -> Tensor:
    """An orthonormal basis of [subjects, columns], which may be collinear or all 0."""
    directions, sizes, _ = torch.linalg.svd(columns, full_matrices=False)
    return directions[:, sizes > 1e-6 * sizes[0].clamp(min=1)]


def coarse_span(columns: Tensor) -> Tensor:
    """As `span`, without the directions that are too faint to give a coefficient in float32."""
    directions, sizes, _ = torch.linalg.svd(columns, full_matrices=False)
    largest = sizes[:1].sum()  # 0 if there is no column
    return directions[:, sizes > 1e-4 * largest]


def without(values: Tensor, basis: Tensor) -> Tensor:
    """The residuals of [subjects, items] on an orthonormal basis [subjects, functions]."""
    basis = basis.to(values)
    return values - basis @ (basis.T @ values)


def orthonormal(functions: Tensor) -> Tensor:
    """Gram-Schmidt on [functions, ..., rows], in place. One that adds nothing becomes 0."""
    for count, function in enumerate(functions):
        for earlier in functions[:count]:
            function -= earlier * (earlier * function).sum(-1, keepdim=True)
        length = function.norm(dim=-1, keepdim=True)
        function /= length.where(length > 1e-5, torch.inf)
    return functions


def with_intercept(functions: Tensor) -> Tensor:
    """The design [subjects, 1 + functions] of a constant and [functions, subjects]."""
    intercept = functions.new_ones(1, functions.shape[1])
    return torch.cat([intercept, functions]).T
