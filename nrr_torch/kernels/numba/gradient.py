"""The binary log-likelihood with its gradients, each in one pass over the edges."""

from typing import NamedTuple

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import exp_negative, log
from nrr_torch.kernels.numba.likelihood import RUN
from nrr_torch.kernels.numba.tile import Tile, claim_tiles
from nrr_torch.kernels.numba.tracing import Array, Variable, span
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


class _EdgeParts(NamedTuple):
    """An edge's log-likelihood is `shortfall - log(1 + odds)`. All are 0 if it is not observed."""

    residual: Value  # the edge less its probability
    odds: Value  # exp(-|predictor|)
    shortfall: Value  # the predictor times the edge's sign, where that is negative


def _edge_parts(sign: Value, predictor: Value) -> _EdgeParts:
    sign = sign.to(FLOAT)
    margin = sign * predictor
    odds = exp_negative(-abs(margin)) * abs(sign)
    residual = sign * where(margin < 0.0, 1.0, odds) / (odds + 1.0)
    return _EdgeParts(residual, odds, shortfall=at_most(margin, 0.0))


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
    """As `Kernels.score_translated`, but each result has an axis of tiles after that of the chains.

    `stops` is as for `draw_rows`. A node's pairs are taken in several short loops, each of which
    keeps its operands in registers.
    """
    chains, tiles = scores.shape
    for tile in claim_tiles(counter, scratch, predictor, chains, tiles):
        # A node's gradient so far, from the pairs that it has with earlier nodes.
        pulls = tile.spare
        residuals = pulls.after(tile.nodes * tile.rank)
        for node in span(tile.nodes):
            row = tile.row(node)
            tile.set_row(node, [row[r] + shift.item(tile.chain, node, r) for r in range(tile.rank)])
            for r in range(tile.rank):
                pulls.store(constant(0.0), node * tile.rank + r)

        first_pair = Variable(index(0))
        score = Variable(constant(0.0, DOUBLE))
        for node in span(tile.nodes):
            start = first_pair.value
            stop = stops.item(node)
            _store_predictors(tile, node, start, stop, residuals)
            for first in span(start, stop, RUN):
                run_stop = at_most(first + RUN, stop)
                run_score = _to_residuals(residuals, tile.of(signs), first, run_stop)
                score.value = score.value + run_score.to(DOUBLE)
            gradient = _gradient_of_node(tile, node, start, stop, residuals, pulls)
            for r in range(tile.rank):
                of_nodes.store(gradient[r].total(), tile.chain, tile.number, node, r)
            _pull_other_nodes(tile, node, start, stop, residuals, pulls)
            first_pair.value = stop

        scores.store(score.value.total(), tile.chain, tile.number)
        for first in span(tile.pair_count, step=LANES):
            by_pair = totals([residuals.load(first + lane) for lane in range(LANES)])
            of_pairs.store_within(by_pair, tile.chain, tile.number, first)


def _store_predictors(tile: Tile, node: Value, start: Value, stop: Value, out: Array) -> None:
    """Store the predictors of a node's pairs."""
    row = tile.row(node)
    for pair in span(start, stop):
        known = tile.add_pair_term(pair, tile.cell_term(pair))
        out.store(dot(row, tile.row(tile.other(pair, node)), known), pair)


def _to_residuals(values: Array, signs: Array, start: Value, stop: Value) -> Value:
    """Turn a run of predictors into edges less their probabilities. Gives the log-likelihood."""
    product = Variable(constant(1.0))
    shortfalls = Variable(constant(0.0))
    for pair in span(start, stop):
        parts = _edge_parts(signs.load(pair), values.load(pair))
        product.value = fma(product.value, parts.odds, product.value)
        shortfalls.value = shortfalls.value + parts.shortfall
        values.store(parts.residual, pair)
    return shortfalls.value - log(product.value)


def _gradient_of_node(
    tile: Tile, node: Value, start: Value, stop: Value, residuals: Array, pulls: Array
) -> list[Value]:
    """The node's pull so far, plus each of these pairs' residual times its other end's row."""
    sums = [Variable(pulls.load(node * tile.rank + r)) for r in range(tile.rank)]
    for pair in span(start, stop):
        for total, coordinate in zip(sums, tile.row(tile.other(pair, node)), strict=True):
            total.value = fma(residuals.load(pair), coordinate, total.value)
    return [total.value for total in sums]


def _pull_other_nodes(
    tile: Tile, node: Value, start: Value, stop: Value, residuals: Array, pulls: Array
) -> None:
    """Add each pair's residual times this node's row to the pull on its other end."""
    row = tile.row(node)
    for pair in span(start, stop):
        residual = residuals.load(pair)
        pull = pulls.after(tile.other(pair, node) * tile.rank)
        for r in range(tile.rank):
            pull.store(fma(residual, row[r], pull.load(r)), r)


@kernel
def score_pairs(
    counter: Array, scratch: Array, signs: Array, out: Array, *predictor: Array
) -> None:
    """Fill `out` [chains, tiles, 1 + features, pairs] with log-likelihoods, then gradients."""
    chains, tiles, _, pairs = out.shape
    for tile in claim_tiles(counter, scratch, predictor, chains, tiles):
        # Each of these has a row for each of LANES pairs. The predictors give way to the residuals.
        predictors = residuals = tile.spare
        odds = tile.spare.after(LANES)
        shortfalls = tile.spare.after(2 * LANES)
        rows = range(LANES)
        for first in span(pairs, step=LANES):
            for row in span(LANES):
                predictors.store(tile.predictor(at_most(first + row, pairs - 1)), row)
            for row in span(LANES):
                parts = _edge_parts(tile.of(signs).load(first + row), predictors.load(row))
                residuals.store(parts.residual, row)
                odds.store(parts.odds, row)
                shortfalls.store(parts.shortfall, row)

            # Add up over the subjects, after which the pairs are the lanes.
            product = totals([odds.load(row) + 1.0 for row in rows], Value.__mul__)
            score = totals([shortfalls.load(row) for row in rows]) - log(product)
            out.store_within(score, tile.chain, tile.number, 0, first)
            for j, feature in enumerate(tile.features):
                slope = totals([residuals.load(row) * feature for row in rows])
                out.store_within(slope, tile.chain, tile.number, 1 + j, first)
