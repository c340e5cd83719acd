"""Each subject's rotation, in a lane of its own. `kernels/rotations.py` has the method."""

from nrr_torch.kernels.numba.cholesky import factorise, solve_lower, solve_upper, triangle
from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import log
from nrr_torch.kernels.numba.tracing import Array, Variable, claim, span
from nrr_torch.kernels.numba.values import LANES, Value, constant, dot, fma, where
from nrr_torch.kernels.rotations import RIDGE, turn


@kernel
def draw_rotated(
    counter: Array,
    scratch: Array,
    rows: Array,
    target: Array,
    planes: Array,
    noise: Array,
    uniform: Array,
    out: Array,
    rank: int,
) -> None:
    """Each row of F lies in `scratch` beside that of the rotation so far."""
    chains, nodes, _, subjects = rows.shape
    tiles, ranks, both = (subjects + (LANES - 1)) // LANES, range(rank), scratch.tiled()
    for unit in claim(counter, chains * tiles):
        chain, first = unit // tiles, unit % tiles * LANES
        for r in span(rank):
            sums = [Variable(constant(0.0)) for _ in ranks]
            for node in span(nodes):
                own = rows.load_within(chain, node, r, first)
                for s, total in enumerate(sums):
                    total.value = fma(own, target.load_within(chain, node, s, first), total.value)
            for s, total in enumerate(sums):
                both.store(total.value, r * 2 * rank + s)
                both.store(where(r.equals(s), 1.0, 0.0).spread(), r * 2 * rank + rank + s)
        for plane in span(planes.shape[1]):
            one, other = planes.item(0, plane), planes.item(1, plane)
            upper, lower = both.after(one * 2 * rank), both.after(other * 2 * rank)
            along = upper.load(one) + lower.load(other)
            across = lower.load(one) - upper.load(other)
            draws = [noise.load_within(chain, rank + plane * 2 + n, first) for n in (0, 1)]
            draws.append(uniform.load_within(chain, plane + 1, first))
            cosine, sine = turn(along, across, draws, log, where)
            for column in span(2 * rank):
                a, b = upper.load(column), lower.load(column)
                upper.store(cosine * a + sine * b, column)
                lower.store(cosine * b - sine * a, column)
        normals = [noise.load_within(chain, r, first) for r in ranks]
        _reflect(both, normals, uniform.load_within(chain, 0, first))
        for node in span(nodes):
            row = [rows.load_within(chain, node, s, first) for s in ranks]
            for r in span(rank):
                weights = [both.load(r * 2 * rank + rank + s) for s in ranks]
                out.store_within(dot(weights, row), chain, node, r, first)


def _reflect(both: Array, normals: list[Value], uniform: Value) -> None:
    rank = len(normals)
    columns = [[both.load(r * 2 * rank + s) for r in range(rank)] for s in range(rank)]
    square = {(r, s): dot(columns[r], columns[s]) for r, s in triangle(rank)}
    ridge = fma(sum(square[r, r] for r in range(rank)), RIDGE, 1.0)
    factor = factorise(square | {(r, r): square[r, r] + ridge for r in range(rank)}, rank)
    axis = solve_upper(factor, solve_lower(factor, normals))
    scale = -2.0 / dot(axis, axis)
    gain = scale * dot([dot(axis, column) for column in columns], axis)
    scale = where(log(uniform) < gain, scale, 0.0)
    for s in span(2 * rank, rank):
        column = [both.load(s + r * 2 * rank) for r in range(rank)]
        amount = scale * dot(axis, column)
        for r in range(rank):
            both.store(fma(amount, axis[r], column[r]), s + r * 2 * rank)
