"""The block effects, one block at a time. They are few, so the cost would be all in the calls."""

from nrr_torch.kernels.numba.cholesky import factorise, solve_lower, solve_upper, triangle
from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import log
from nrr_torch.kernels.numba.tracing import Array, Variable, span, when
from nrr_torch.kernels.numba.values import FLOAT, LANES, Value, constant, dot, fma, where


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
    """As `Kernels.draw_blocks`, in place. `totals` [chains, size, cells] sums the effects."""
    functions = range(size)
    for chain in span(effects.shape[0]):
        for block in span(members.shape[0]):
            old = [effects.item(chain, j, block) for j in functions]
            sums = {entry: Variable(constant(0.0)) for entry in triangle(size)}
            sides = [Variable(constant(0.0)) for _ in functions]
            for cell in span(members.shape[1], step=LANES):
                inside = members.load_within(block, cell)
                minus_others = [old[j] - totals.load_within(chain, j, cell) for j in functions]
                for j in functions:
                    row = [square.load_within(chain, j, k, cell) for k in functions]
                    rest = dot(row, minus_others, side.load_within(chain, j, cell))
                    sides[j].value = fma(inside, rest, sides[j].value)
                    for k in range(j + 1):
                        sums[j, k].value = fma(inside, row[k], sums[j, k].value)

            # From here on, each lane tries one rung of the ladder.
            prior = [priors.load_within(j, 0) for j in functions]
            precision = {entry: total.value.total().spread() for entry, total in sums.items()}
            precision |= {(j, j): precision[j, j] + prior[j] for j in functions}
            factor = factorise(precision, size)
            white = solve_lower(factor, [total.value.total().spread() for total in sides])
            shrunk = [log(prior[j] * factor[j, j] * factor[j, j]) for j in functions]
            score = fma(dot(white, white, sum(shrunk)), 0.5, scores.load_within(chain, block, 0))
            best = Variable(constant(0, rungs.kind, None))
            for rung in span(priors.shape[1]):
                with when(score.lane(rung) > score.lane(best.value)):
                    best.value = rung

            kept = where(best.value.equals(rungs.item(chain, block)), relax.to(FLOAT), 0.0)
            fresh = (1.0 - kept * kept).sqrt()
            shaken = [
                fma(1.0 - kept, white[j], fresh * noise.item(chain, j, block)) for j in functions
            ]
            rungs.store(best.value, chain, block)
            for j, moved in enumerate(solve_upper(factor, shaken)):
                new = fma(kept, old[j], moved.lane(best.value))
                effects.store(new, chain, j, block)
                for cell in span(members.shape[1], step=LANES):
                    inside = members.load_within(block, cell)
                    total = totals.load_within(chain, j, cell)
                    totals.store_within(fma(inside, new - old[j], total), chain, j, cell)
