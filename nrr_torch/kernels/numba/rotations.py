"""Each subject's rotation, in a lane of its own. `kernels/rotations.py` has the method."""

from nrr_torch.kernels.numba.cholesky import factorise, solve_lower, solve_upper, triangle
from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import log
from nrr_torch.kernels.numba.tracing import Array, Variable, claim_pieces, pieces_of, span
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
    """As `Kernels.draw_rotated`, into `out`. `planes` [2, planes] has the axes of each in turn."""
    chains, nodes, _, subjects = rows.shape
    ranks = range(rank)
    # [F Q]: each row of F, followed by that of the rotation so far  [rank, 2 rank, LANES]
    both = scratch.reshaped(rank, 2 * rank, LANES)
    for chain, tile in claim_pieces(counter, chains, pieces_of(subjects, LANES)):
        first = tile * LANES
        _start(both, rows.part(chain), target.part(chain), first, rank)

        for plane in span(planes.shape[1]):
            draws = [
                noise.load_within(chain, rank + plane * 2, first),
                noise.load_within(chain, rank + plane * 2 + 1, first),
                uniform.load_within(chain, plane + 1, first),
            ]
            _turn_plane(both, planes.item(0, plane), planes.item(1, plane), draws)
        normals = [noise.load_within(chain, r, first) for r in ranks]
        _reflect(both, normals, uniform.load_within(chain, 0, first))

        for node in span(nodes):
            row = [rows.load_within(chain, node, s, first) for s in ranks]
            for r in span(rank):
                rotation = [both.load(r, rank + s) for s in ranks]
                out.store_within(dot(rotation, row), chain, node, r, first)


def _start(both: Array, rows: Array, target: Array, first: Value, rank: int) -> None:
    """Set F to rows' target, and Q to the identity, for the subjects from `first` on."""
    for r in span(rank):
        sums = [Variable(constant(0.0)) for _ in range(rank)]
        for node in span(rows.shape[0]):
            coordinate = rows.load_within(node, r, first)
            for s, total in enumerate(sums):
                total.value = fma(coordinate, target.load_within(node, s, first), total.value)
        for s, total in enumerate(sums):
            both.store(total.value, r, s)
            both.store(where(r.equals(s), 1.0, 0.0).spread(), r, rank + s)


def _turn_plane(both: Array, r: Value, s: Value, draws: list[Value]) -> None:
    """Rotate the rows r and s by an angle that `turn` draws."""
    along = both.load(r, r) + both.load(s, s)
    across = both.load(s, r) - both.load(r, s)
    cosine, sine = turn(along, across, draws, log, where)
    for column in span(both.shape[1]):
        upper = both.load(r, column)
        lower = both.load(s, column)
        both.store(cosine * upper + sine * lower, r, column)
        both.store(cosine * lower - sine * upper, s, column)


def _reflect(both: Array, normals: list[Value], uniform: Value) -> None:
    """The Metropolis step that proposes to reflect Q along the axis (F'F)^-1 normals."""
    rank = len(normals)
    ranks = range(rank)
    columns = [[both.load(r, s) for r in ranks] for s in ranks]
    square = {(r, s): dot(columns[r], columns[s]) for r, s in triangle(rank)}
    ridge = fma(sum(square[r, r] for r in ranks), RIDGE, 1.0)
    for r in ranks:
        square[r, r] = square[r, r] + ridge
    factor = factorise(square, rank)
    axis = solve_upper(factor, solve_lower(factor, normals))

    # The reflection is I + scale axis axis'. A refusal sets the scale to zero.
    scale = -2.0 / dot(axis, axis)
    gain = scale * dot([dot(axis, column) for column in columns], axis)
    scale = where(log(uniform) < gain, scale, 0.0)
    for s in span(rank, 2 * rank):
        column = [both.load(r, s) for r in ranks]
        amount = scale * dot(axis, column)
        for r in ranks:
            both.store(fma(amount, axis[r], column[r]), r, s)
