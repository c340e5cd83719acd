"""The block effects, one block at a time. They are few, so the cost would be all in the calls."""

from nrr_torch.kernels.numba.cholesky import Triangle, factorise, solve_lower, solve_upper, triangle
from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import log
from nrr_torch.kernels.numba.tracing import Array, Variable, span, when
from nrr_torch.kernels.numba.values import FLOAT, LANES, Value, constant, dot, fma, index, where


@kernel
def draw_blocks(
    square: Array,
    side: Array,
    members: Array,
    priors: Array,
    scores: Array,
    noise: Array,
    relax: Value,
    effects: Array,
    rungs: Array,
    totals: Array,
    size: int,
) -> None:
    """As `Kernels.draw_blocks`, in place, for `size` effects in each block.

    `totals` [chains, size, cells] is the sum of the effects on each cell, and is kept up to date.
    """
    functions = range(size)
    for chain in span(effects.shape[0]):
        cell_totals = totals.part(chain)
        for block in span(members.shape[0]):
            cells = members.part(block)
            old = [effects.item(chain, j, block) for j in functions]
            precision, linear = _sum_over_cells(
                square.part(chain), side.part(chain), cell_totals, cells, old
            )

            # From here on, each lane tries one rung of the ladder.
            prior = [priors.load_within(j, 0) for j in functions]
            for j in functions:
                precision[j, j] = precision[j, j] + prior[j]
            factor = factorise(precision, size)
            white = solve_lower(factor, linear)
            log_shrinkage = [log(prior[j] * factor[j, j] * factor[j, j]) for j in functions]
            twice_log_evidence = dot(white, white, sum(log_shrinkage))
            score = fma(twice_log_evidence, 0.5, scores.load_within(chain, block, 0))
            best = _best_lane(score, priors.shape[1])

            # Over-relaxation is valid only for a block that keeps its rung.
            relaxation = where(best.equals(rungs.item(chain, block)), relax.to(FLOAT), 0.0)
            fresh = (1.0 - relaxation * relaxation).sqrt()
            shaken = [
                fma(1.0 - relaxation, white[j], fresh * noise.item(chain, j, block))
                for j in functions
            ]
            rungs.store(best, chain, block)
            for j, moved in enumerate(solve_upper(factor, shaken)):
                new = fma(relaxation, old[j], moved.lane(best))
                effects.store(new, chain, j, block)
                _add_to_cells(cell_totals.part(j), cells, new - old[j])


def _sum_over_cells(
    square: Array, side: Array, totals: Array, cells: Array, own_effects: list[Value]
) -> tuple[Triangle, list[Value]]:
    """A block's precision and linear term, given the other blocks' effects, in every lane.

    `cells` is 1 for each cell that the block holds.
    """
    functions = range(len(own_effects))
    squares = {entry: Variable(constant(0.0)) for entry in triangle(len(own_effects))}
    sides = [Variable(constant(0.0)) for _ in functions]
    for cell in span(cells.shape[0], step=LANES):
        inside = cells.load_within(cell)
        minus_others = [own_effects[j] - totals.load_within(j, cell) for j in functions]
        for j in functions:
            row = [square.load_within(j, k, cell) for k in functions]
            rest = dot(row, minus_others, side.load_within(j, cell))
            sides[j].value = fma(inside, rest, sides[j].value)
            for k in range(j + 1):
                squares[j, k].value = fma(inside, row[k], squares[j, k].value)
    precision = {entry: sums.value.total().spread() for entry, sums in squares.items()}
    linear = [sums.value.total().spread() for sums in sides]
    return precision, linear


def _best_lane(score: Value, count: Value) -> Value:
    """The first of `count` lanes that has the highest score."""
    best = Variable(index(0))
    for lane in span(count):
        with when(score.lane(lane) > score.lane(best.value)):
            best.value = lane
    return best.value


def _add_to_cells(totals: Array, cells: Array, change: Value) -> None:
    for cell in span(cells.shape[0], step=LANES):
        total = fma(cells.load_within(cell), change, totals.load_within(cell))
        totals.store_within(total, cell)
