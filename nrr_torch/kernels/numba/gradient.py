"""The binary log-likelihood with its gradients, each in one pass over the edges."""

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import exp_negative, log
from nrr_torch.kernels.numba.likelihood import RUN
from nrr_torch.kernels.numba.tile import Tile
from nrr_torch.kernels.numba.tracing import Array, Variable, claim, span
from nrr_torch.kernels.numba.values import (
    DOUBLE,
    FLOAT,
    LANES,
    Value,
    at_most,
    constant,
    dot,
    fma,
    index,
    totals,
    where,
)


@kernel
def score_translated(
    counter: Array,
    scratch: Array,
    signs: Array,
    stops: Array,
    shift: Array,
    scores: Array,
    of_nodes: Array,
    of_pairs: Array,
    *predictor: Array,
) -> None:
    """`stops` is as for `draw_rows`. Each result has an axis of tiles after that of the chains."""
    chains, tiles = scores.shape
    for unit in claim(counter, chains * tiles):
        chain, number = unit // tiles, unit % tiles
        tile = Tile(predictor, chain, number, scratch)
        ranks, pulls = range(tile.rank), tile.spare
        residuals = pulls.after(tile.nodes * tile.rank)
        for node in span(tile.nodes):
            tile.set_row(
                node, [x + shift.item(chain, node, r) for r, x in enumerate(tile.row(node))]
            )
            for r in ranks:
                pulls.store(constant(0.0), node * tile.rank + r)
        first, score = Variable(index(0)), Variable(constant(0.0, DOUBLE))
        for node in span(tile.nodes):
            # Short loops, each of which keeps its operands in registers.
            pairs, own = (stops.item(node), first.value), tile.row(node)
            for pair in span(*pairs):
                known = tile.add_pair_term(pair, tile.cell_term(pair))
                residuals.store(dot(own, tile.row(tile.other(pair, node)), known), pair)
            for start in span(*pairs, RUN):
                run = _to_residuals(
                    residuals, tile.of(signs), start, at_most(start + RUN, pairs[0])
                )
                score.value = score.value + run.to(DOUBLE)
            sums = [Variable(pulls.load(node * tile.rank + r)) for r in ranks]
            for pair in span(*pairs):
                for total, value in zip(sums, tile.row(tile.other(pair, node)), strict=True):
                    total.value = fma(residuals.load(pair), value, total.value)
            for r in ranks:
                of_nodes.store(sums[r].value.total(), chain, number, node, r)
            own = tile.row(node)
            for pair in span(*pairs):
                residual = residuals.load(pair)
                other = pulls.after(tile.other(pair, node) * tile.rank)
                for r in ranks:
                    other.store(fma(residual, own[r], other.load(r)), r)
            first.value = pairs[0]
        scores.store(score.value.total(), chain, number)
        for pair in span(tile.pair_count, step=LANES):
            each = totals([residuals.load(pair + lane) for lane in range(LANES)])
            of_pairs.store_within(each, chain, number, pair)


def _to_residuals(values: Array, signs: Array, start: Value, stop: Value) -> Value:
    """Turn a run of predictors into edges less their probabilities. Gives the log-likelihood."""
    product, margins = Variable(constant(1.0)), Variable(constant(0.0))
    for pair in span(stop, start):
        residual, odds, margin = _parts(signs.load(pair), values.load(pair))
        product.value = fma(product.value, odds, product.value)
        margins.value = margins.value + margin
        values.store(residual, pair)
    return margins.value - log(product.value)


def _parts(sign: Value, value: Value) -> tuple[Value, Value, Value]:
    """An edge's residual, and the a and b for which its log-likelihood is b - log(1 + a)."""
    sign = sign.to(FLOAT)
    margin = sign * value
    odds = exp_negative(-abs(margin)) * abs(sign)
    return sign * where(margin < 0.0, 1.0, odds) / (odds + 1.0), odds, at_most(margin, 0.0)


@kernel
def score_pairs(
    counter: Array, scratch: Array, signs: Array, out: Array, *predictor: Array
) -> None:
    """`out` [chains, tiles, 1 + features, pairs] takes the log-likelihoods, then the gradients."""
    chains, tiles, _, pairs = out.shape
    for unit in claim(counter, chains * tiles):
        chain, number = unit // tiles, unit % tiles
        tile = Tile(predictor, chain, number, scratch)
        rows = [tile.spare.after(part * LANES) for part in range(3)]
        for first in span(pairs, step=LANES):
            for lane in span(LANES):
                rows[0].store(tile.predictor(at_most(first + lane, pairs - 1)), lane)
            for lane in span(LANES):
                parts = _parts(tile.of(signs).load(first + lane), rows[0].load(lane))
                for row, part in zip(rows, parts, strict=True):
                    row.store(part, lane)
            product = totals([rows[1].load(lane) + 1.0 for lane in range(LANES)], Value.__mul__)
            score = totals([rows[2].load(lane) for lane in range(LANES)]) - log(product)
            out.store_within(score, chain, number, 0, first)
            for j, feature in enumerate(tile.features, 1):
                slope = totals([rows[0].load(lane) * feature for lane in range(LANES)])
                out.store_within(slope, chain, number, j, first)
