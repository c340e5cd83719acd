"""Dense algebra for the small updates, in an order of operations that depends on the shapes alone.

BLAS and LAPACK choose their order by batch size, alignment and thread count, so with them a
chain's draws would depend on the chains beside it.
"""

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.tracing import Array, Variable, span, when
from nrr_torch.kernels.numba.values import DOUBLE, LANES, Value, at_most, constant, fma, where

# Rows that are worked on together, to keep the arithmetic units busy.
_ROWS = 4


def _rows(first: Value, count: Value) -> list[Value]:
    """_ROWS rows from the first. Past the end, the last is done again."""
    return [at_most(first + offset, count - 1) for offset in range(_ROWS)]


def _of_chain(matrices: Array, chain: Value) -> Array:
    """A chain's matrix. A first axis of one serves every chain."""
    return matrices.part(chain % matrices.shape[0])


@kernel
def multiply(left: Array, right: Array, out: Array) -> None:
    """left @ right, with the result's columns as the lanes."""
    chains, row_count, column_count = out.shape
    for chain in span(chains):
        a = _of_chain(left, chain)
        b = _of_chain(right, chain)
        for column in span(column_count, step=LANES):
            for first in span(row_count, step=_ROWS):
                rows = _rows(first, row_count)
                sums = [Variable(constant(0.0, out.kind)) for _ in rows]
                for k in span(a.shape[1]):
                    shared = b.load_within(k, column)
                    for row, total in zip(rows, sums, strict=True):
                        total.value = fma(a.item(row, k), shared, total.value)
                for row, total in zip(rows, sums, strict=True):
                    out.store_within(total.value, chain, row, column)


@kernel
def multiply_transposed(left: Array, right: Array, out: Array) -> None:
    """left @ right.mT, with the terms of each sum as the lanes."""
    chains, row_count, column_count = out.shape
    for chain in span(chains):
        a = _of_chain(left, chain)
        b = _of_chain(right, chain)
        for first in span(row_count, step=_ROWS):
            rows = _rows(first, row_count)
            for column in span(column_count):
                sums = [Variable(constant(0.0, out.kind)) for _ in rows]
                for k in span(a.shape[1], step=LANES):
                    shared = b.load_within(column, k)
                    for row, total in zip(rows, sums, strict=True):
                        total.value = fma(a.load_within(row, k), shared, total.value)
                for row, total in zip(rows, sums, strict=True):
                    out.store(total.value.total(), chain, row, column)


@kernel
def sum_rows(values: Array, out: Array) -> None:
    """Add up [matrices, rows, columns] to [matrices, columns]."""
    for matrix in span(out.shape[0]):
        for column in span(out.shape[1], step=LANES):
            total = Variable(values.load_within(matrix, 0, column))
            for row in span(1, values.shape[1]):
                total.value = total.value + values.load_within(matrix, row, column)
            out.store_within(total.value, matrix, column)


def _minus_dot(given: Value, left: Array, right: Array, start: Value | int, stop: Value) -> Value:
    """given - left[start:stop] . right[start:stop], in float64."""
    rest = Variable(given.to(DOUBLE))
    for k in span(start, stop):
        rest.value = fma(-left.load(k), right.load(k), rest.value)
    return rest.value


@kernel
def solve(
    precision: Array, linear: Array, noise: Array, work: Array, out: Array, roots: Array
) -> None:
    """L'^-1 (L^-1 linear + noise), with a system in each lane, in float64.

    With a `noise` of no rows, stop at L^-1 linear. `roots` takes L's diagonal. `work` is
    [d + 2, d, LANES]: the factor in both triangles, its inverse diagonal, and one side.
    """
    chains, size, sides, batch = linear.shape
    factor = work.tiled()
    inverse_diagonal = factor.part(size)
    vector = factor.part(size + 1)

    def factorise(chain: Value, first: Value) -> None:
        for r in span(size):
            for s in span(r):
                given = precision.load_within(chain, r, s, first)
                rest = _minus_dot(given, factor.part(r), factor.part(s), 0, s)
                entry = rest * inverse_diagonal.load(s)
                factor.store(entry, r, s)
                factor.store(entry, s, r)
            given = precision.load_within(chain, r, r, first)
            root = _minus_dot(given, factor.part(r), factor.part(r), 0, r).sqrt()
            inverse_diagonal.store(1.0 / root, r)
            roots.store_within(root, chain, r, first)

    def solve_lower(chain: Value, side: Value, first: Value) -> None:
        for r in span(size):
            given = linear.load_within(chain, r, side, first)
            rest = _minus_dot(given, factor.part(r), vector, 0, r)
            vector.store(rest * inverse_diagonal.load(r), r)

    def add_noise_and_solve_upper(chain: Value, side: Value, first: Value) -> None:
        for step in span(size):
            r = size - 1 - step
            given = vector.load(r) + noise.load_within(chain, r, side, first).to(DOUBLE)
            rest = _minus_dot(given, factor.part(r), vector, r + 1, size)
            vector.store(rest * inverse_diagonal.load(r), r)

    for chain in span(chains):
        for first in span(batch, step=LANES):
            factorise(chain, first)
            for side in span(sides):
                solve_lower(chain, side, first)
                with when(noise.shape[0] > 0):
                    add_noise_and_solve_upper(chain, side, first)
                for r in span(size):
                    out.store_within(vector.load(r), chain, r, side, first)


@kernel
def draw_indicators(threshold: Array, coupling: Array, indicators: Array) -> None:
    """Set each indicator in turn, in place, by the pull of those that are on."""
    chains, nodes = indicators.shape
    for chain in span(chains):
        for node in span(nodes):
            pull = Variable(constant(0.0))
            for other in span(nodes, step=LANES):
                row = coupling.load_within(chain, node, other)
                pull.value = fma(row, indicators.load_within(chain, other), pull.value)
            is_on = pull.value.total() > threshold.item(chain, node)
            indicators.store(where(is_on, 1.0, 0.0), chain, node)
