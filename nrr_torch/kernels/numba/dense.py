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


@kernel
def multiply(left: Array, right: Array, out: Array) -> None:
    """left @ right. A first axis of one serves every chain."""
    for chain in span(out.shape[0]):
        a, b = left.part(chain % left.shape[0]), right.part(chain % right.shape[0])
        for column in span(out.shape[2], step=LANES):
            for first in span(out.shape[1], step=_ROWS):
                rows = _rows(first, out.shape[1])
                sums = [Variable(constant(0.0, out.kind)) for _ in rows]
                for k in span(a.shape[1]):
                    shared = b.load_within(k, column)
                    for row, total in zip(rows, sums, strict=True):
                        total.value = fma(a.item(row, k), shared, total.value)
                for row, total in zip(rows, sums, strict=True):
                    out.store_within(total.value, chain, row, column)


@kernel
def multiply_transposed(left: Array, right: Array, out: Array) -> None:
    """left @ right.mT"""
    for chain in span(out.shape[0]):
        a, b = left.part(chain % left.shape[0]), right.part(chain % right.shape[0])
        for first in span(out.shape[1], step=_ROWS):
            rows = _rows(first, out.shape[1])
            for column in span(out.shape[2]):
                sums = [Variable(constant(0.0, out.kind)) for _ in rows]
                for k in span(a.shape[1], step=LANES):
                    shared = b.load_within(column, k)
                    for row, total in zip(rows, sums, strict=True):
                        total.value = fma(a.load_within(row, k), shared, total.value)
                for row, total in zip(rows, sums, strict=True):
                    out.store(total.value.total(), chain, row, column)


@kernel
def sum_rows(values: Array, out: Array) -> None:
    """From [matrices, rows, columns] to [matrices, columns]."""
    for matrix in span(out.shape[0]):
        for column in span(out.shape[1], step=LANES):
            total = Variable(values.load_within(matrix, 0, column))
            for row in span(values.shape[1], 1):
                total.value = total.value + values.load_within(matrix, row, column)
            out.store_within(total.value, matrix, column)


def _eliminate(
    start: Value, count: Value, left: Array, right: Array, begin: Value | int = 0
) -> Value:
    """start - left[begin:count] . right[begin:count]"""
    rest = Variable(start.to(DOUBLE))
    for k in span(count, begin):
        rest.value = fma(-left.load(k), right.load(k), rest.value)
    return rest.value


@kernel
def solve(
    precision: Array, linear: Array, noise: Array, work: Array, out: Array, roots: Array
) -> None:
    """L'^-1 (L^-1 linear + noise), with a system in each lane, in float64.

    With a `noise` of no rows, stop at L^-1 linear and give L's diagonal in `roots` instead.
    `work` is [d + 2, d, LANES]: the factor in both triangles, its inverse diagonal, one side.
    """
    chains, size, sides, batch = linear.shape
    work = work.tiled()
    inverse, vector = work.part(size), work.part(size + 1)
    for chain in span(chains):
        for first in span(batch, step=LANES):
            for r in span(size):
                for s in span(r):
                    given = precision.load_within(chain, r, s, first)
                    entry = _eliminate(given, s, work.part(r), work.part(s)) * inverse.load(s)
                    work.store(entry, r, s)
                    work.store(entry, s, r)
                given = precision.load_within(chain, r, r, first)
                root = _eliminate(given, r, work.part(r), work.part(r)).sqrt()
                inverse.store(1.0 / root, r)
                roots.store_within(root, chain, r, first)
            for side in span(sides):
                for r in span(size):
                    given = linear.load_within(chain, r, side, first)
                    vector.store(_eliminate(given, r, work.part(r), vector) * inverse.load(r), r)
                with when(noise.shape[0] > 0):
                    for step in span(size):
                        r = size - 1 - step
                        given = vector.load(r) + noise.load_within(chain, r, side, first).to(DOUBLE)
                        rest = _eliminate(given, size, work.part(r), vector, r + 1)
                        vector.store(rest * inverse.load(r), r)
                for r in span(size):
                    out.store_within(vector.load(r), chain, r, side, first)


@kernel
def draw_indicators(threshold: Array, coupling: Array, indicators: Array) -> None:
    """Set each indicator in turn, in place, by the pull of those that are on."""
    for chain in span(indicators.shape[0]):
        for v in span(indicators.shape[1]):
            pull = Variable(constant(0.0))
            for u in span(indicators.shape[1], step=LANES):
                row = coupling.load_within(chain, v, u)
                pull.value = fma(row, indicators.load_within(chain, u), pull.value)
            indicators.store(
                where(pull.value.total() > threshold.item(chain, v), 1.0, 0.0), chain, v
            )
