"""The log-likelihood of binary edges."""

from collections.abc import Callable, Iterator

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import exp_negative, log
from nrr_torch.kernels.numba.tile import Tile
from nrr_torch.kernels.numba.tracing import Array, Variable, claim, span
from nrr_torch.kernels.numba.values import DOUBLE, FLOAT, Value, at_most, constant, fma, where

# A run of edges is summed in float32 and shares one logarithm. Each of its factors is at most 2.
RUN = 64


def _edges(
    tile: Tile, signs: Array, scale: Value | float, sums: list[Variable]
) -> Iterator[tuple[Value, Value, Value, Value, list[Variable]]]:
    """A loop over a tile's pairs that adds the log-likelihood to `sums[0]`.

    It gives the pair, the predictor, the predictor times the edge's sign, exp(-|predictor|), and
    float32 partial sums that end up in the rest of `sums`.
    """
    for first in span(tile.pair_count, step=RUN):
        stop = at_most(first + RUN, tile.pair_count)
        for pair in span(stop, first):
            tile.spare.store(tile.predictor(pair) * scale, pair - first)
        product, parts = Variable(constant(1.0)), [Variable(constant(0.0)) for _ in sums]
        for pair in span(stop, first):
            value, sign = tile.spare.load(pair - first), signs.load(pair).to(FLOAT)
            odds, margin = exp_negative(-abs(value)), sign * value
            product.value = fma(product.value, abs(sign) * odds, product.value)
            parts[0].value = parts[0].value + at_most(margin, 0.0)
            yield pair, value, margin, odds, parts[1:]
        parts[0].value = parts[0].value - log(product.value)
        for total, part in zip(sums, parts, strict=True):
            total.value = total.value + part.value.to(DOUBLE)


@kernel
def score(
    counter: Array, scratch: Array, signs: Array, out: Array, total: Array, *predictor: Array
) -> None:
    """`out` [chains, tiles] takes the log-likelihoods. `total` is skipped if it has no rows."""
    chains, tiles = out.shape
    for number in claim(counter, tiles):
        for chain in span(chains):
            tile = Tile(predictor, chain, number, scratch)
            sums, running = [Variable(constant(0.0, DOUBLE))], tile.spare.after(RUN)
            for pair, value, _, odds, _ in _edges(tile, tile.of(signs), 1.0, sums):
                probability = where(value < 0.0, odds, 1.0) / (odds + 1.0)
                running.store(where(chain > 0, running.load(pair), 0.0) + probability, pair)
            out.store(sums[0].value.total(), chain, number)
            add_to_total(total, running, tile, chains)


def add_to_total(total: Array, running: Array, tile: Tile, chains: Value) -> None:
    """After the last chain, add a tile's sums over the chains to `total` [pairs or 0, subjects]."""
    for pair in span(where(tile.chain.equals(chains - 1), total.shape[0], 0)):
        added = total.load_within(pair, tile.first) + running.load(pair).to(total.kind)
        total.store_within(added, pair, tile.first)


@kernel
def score_scaled(
    counter: Array, scratch: Array, signs: Array, scale: Array, out: Array, *predictor: Array
) -> None:
    """`out` [3, chains, tiles] takes the log-likelihoods, their slopes and the information."""
    _, chains, tiles = out.shape
    for unit in claim(counter, chains * tiles):
        chain, number = unit // tiles, unit % tiles
        tile = Tile(predictor, chain, number, scratch)
        sums = [Variable(constant(0.0, DOUBLE)) for _ in range(3)]
        for _, _, margin, odds, (slope, information) in _edges(
            tile, tile.of(signs), scale.item(chain), sums
        ):
            share = margin / (odds + 1.0)
            slope.value = fma(where(margin < 0.0, 1.0, odds), share, slope.value)
            information.value = fma(share * odds, share, information.value)
        for part, total in enumerate(sums):
            out.store(total.value.total(), part, chain, number)


@kernel
def score_shifted(
    counter: Array,
    scratch: Array,
    signs: Array,
    shift: Array,
    stride: Value,
    out: Array,
    *predictor: Array,
) -> None:
    def gain(tile: Tile, pair: Value, value: Value) -> Value:
        # An unobserved edge has both margins zero, and gains nothing.
        sign = tile.of(signs).load(pair).to(FLOAT)
        old = sign * value
        new = fma(sign, shift.item(tile.chain, pair), old)
        ratio = (exp_negative(-abs(old)) + 1.0) / (exp_negative(-abs(new)) + 1.0)
        return at_most(new, 0.0) - at_most(old, 0.0) + log(ratio)

    sum_gains(counter, scratch, signs.shape[1], stride, out, predictor, gain)


def sum_gains(
    counter: Array,
    scratch: Array,
    tiles: Value,
    stride: Value,
    out: Array,
    predictor: tuple,
    gain: Callable[[Tile, Value, Value], Value],
) -> None:
    """Sum a function of each edge's predictor to `out` [chains, pairs], `stride` pairs a unit."""
    chains, pairs = out.shape
    pieces = (pairs + stride - 1) // stride
    for unit in claim(counter, chains * pieces):
        chain, begin = unit // pieces, unit % pieces * stride
        count = at_most(pairs - begin, stride)
        for number in span(tiles):
            tile = Tile(predictor, chain, number, scratch)
            values, gains = tile.spare, tile.spare.after(stride)
            for at in span(count):
                values.store(tile.predictor(begin + at), at)
            for at in span(count):
                before = where(number > 0, gains.load(at), 0.0)
                gains.store(before + gain(tile, begin + at, values.load(at)), at)
            for at in span(where(number.equals(tiles - 1), count, 0)):
                out.store(gains.load(at).total(), chain, begin + at)
