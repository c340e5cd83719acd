"""Orthonormal bases of a design, and the pieces in which large arrays are worked through.

A table over the subjects and the pairs stays on the host. Each piece of it goes to the device, so
a cohort of any size streams through. Designs are small: they stay on the host, and follow a piece.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

# Numbers held at once in each working array.
PIECE = 2**21
HOST = torch.device("cpu")
_LARGE_PRODUCT = 2**20  # multiplications
_HAS_ONEDNN = (
    torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"
)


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


def side_by_side(parts: Iterable[Tensor], columns: int) -> Tensor:
    """`torch.cat` along the last axis, of one or more parts that have so many columns in all.

    Each part is let go at once. Kept until the end, they would lie between the large pieces that
    made them, and glibc would take new memory for every piece: a whole table's worth.
    """
    whole = None
    start = 0
    for part in parts:
        if whole is None:
            whole = part.new_empty(*part.shape[:-1], columns)
        whole[..., start : start + part.shape[-1]] = part
        start += part.shape[-1]
    assert whole is not None and start == columns
    return whole


def column_means(table: Tensor) -> Tensor:
    """`nanmean` over the rows, which in one piece would take three times the table's memory."""
    means = (table[:, piece].nanmean(0) for piece in column_pieces(table))
    return side_by_side(means, table.shape[1])


def streamed(table: Tensor, device: torch.device) -> Iterator[tuple[slice, Tensor]]:
    """Each of a table's `column_pieces`, with its values on the device. They may be a view."""
    for piece in column_pieces(table):
        yield piece, table[:, piece].to(device)


def inner_products(table: Tensor, device: torch.device, rows: slice = slice(None)) -> Tensor:
    """Those of a table's rows with some of its `rows`. They are left on the device."""
    total = torch.zeros((), device=device)
    for _, values in streamed(table, device):
        total = total + product(values, values[rows].T)
    return total


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, for [..., m, k] and [k, n], with no gradient.

    On a CPU, torch multiplies by MKL, which does not use the AVX-512 of AMD's processors. oneDNN,
    which torch also has, is twice as fast there.
    """
    is_large = left.numel() * right.shape[1] >= _LARGE_PRODUCT
    if is_large and _HAS_ONEDNN and left.device.type == "cpu" and left.dtype == torch.float32:
        # Given a matrix with gaps, oneDNN is five hundred times slower.
        dense = right.T if right.T.is_contiguous() else right.contiguous().T
        return torch.ops.mkldnn._linear_pointwise(left, dense, None, "none", [], "")  # noqa: SLF001
    return left @ right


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
