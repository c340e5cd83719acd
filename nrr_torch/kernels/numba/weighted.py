"""The passes over weighted edges. `model/weighted.py` has their likelihood.

`counted` is fixed at 1 for counts, and at 0 for continuous edges.
"""

from nrr_torch.design.weighted import KNOTS, LOG_ROOT_TWO_PI
from nrr_torch.kernels.numba import normal
from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import exp_negative, horner, log
from nrr_torch.kernels.numba.generator import Generator
from nrr_torch.kernels.numba.likelihood import add_to_total, sum_gains
from nrr_torch.kernels.numba.tile import Tile
from nrr_torch.kernels.numba.tracing import Array, Variable, claim, span
from nrr_torch.kernels.numba.values import DOUBLE, Value, at_least, at_most, constant, fma, where

# A draw is one long chain of dependent instructions, so it is cut into loops over so many pairs.
CHUNK = 64
# A zero's interval has no lower end. This many sds stand for that.
_ENDLESS = 12.0


def _interval(count: Value, predictor: Value, root: Value) -> tuple[Value, Value]:
    """Where a count's noise starts, and the width of its interval, in the noise's sds."""
    low = (log(at_least(count, 1.0)) - predictor) * root
    # log(1 + 1 / count), as the series of an inverse tanh: a difference of logs would cancel.
    step = 1.0 / (count + 0.5)
    width = step * horner([1, 1 / 12, 1 / 80, 1 / 448, 1 / 2304], step * step) * root
    zero, reach = count < 1.0, at_least(low, 0.0) * 2.0 + _ENDLESS
    return where(zero, low - reach, low), where(zero, reach, width)


def _mirrored(low: Value, width: Value) -> tuple[Value, Value]:
    """The near end of an interval that is turned to lie mostly above 0, and -1 if it was."""
    turned = fma(width, 0.5, low) < 0.0
    return where(turned, -(low + width), low), where(turned, -1.0, 1.0)


def _log_chance(value: Value, predictor: Value, precision: Value, counted: int) -> Value:
    root = precision.sqrt()
    if counted:
        low, width = _interval(value, predictor, root)
        near, middle = _mirrored(low, width)[0], fma(width, 0.5, low)
        first, second = normal.scaled_tails(near, near + width)
        # The tails of a narrow interval cancel, and the density at its middle is as good.
        narrow = fma(abs(middle), width, width) < 0.03
        size = where(narrow, middle, at_least(near, 0.0))
        mass = where(narrow, width, at_least(first - second, 1e-30))
        chance = fma(size * -0.5, size, log(mass)) - where(narrow, LOG_ROOT_TWO_PI, 0.0)
    else:
        size = (value - predictor) * root
        chance = fma(size * -0.5, size, log(root) - LOG_ROOT_TWO_PI)
    return where(value.equals(value), chance, 0.0)


def _mean_log_count(predictor: Value, precision: Value) -> Value:
    root, total = precision.sqrt(), constant(0.0)
    for knot, jump, slope in KNOTS:
        z = (predictor - knot) * root
        bell = exp_negative(z * z * -0.5)
        tail = bell * normal.scaled_tail(abs(z))
        total = fma(where(z < 0.0, tail, 1.0 - tail), fma(predictor - knot, slope, jump), total)
        if slope:
            total = fma(bell, (slope * 0.3989422804) / root, total)
    return total


@kernel
def sum_squares(
    counter: Array, scratch: Array, edges: Array, out: Array, *predictor: Array
) -> None:
    """`out` [chains, tiles, pairs] takes the sums of a continuous edge's squared noise."""
    chains, tiles, pairs = out.shape
    for unit in claim(counter, chains * tiles):
        chain, number = unit // tiles, unit % tiles
        tile = Tile(predictor, chain, number, scratch)
        values, sums = tile.of(edges), out.part(chain, number)
        for pair in span(pairs):
            value = values.load(pair)
            noise = where(value.equals(value), value - tile.predictor(pair), 0.0)
            sums.store((noise * noise).total(), pair)


@kernel
def draw_logs(
    counter: Array,
    scratch: Array,
    key: Array,
    edges: Array,
    precision: Array,
    drawn: Array,
    out: Array,
    *predictor: Array,
) -> None:
    """Draw each count's predictor plus noise into `drawn`, by inversion. `out` is as above."""
    chains, tiles, pairs = out.shape
    for unit in claim(counter, chains * tiles):
        chain, number = unit // tiles, unit % tiles
        tile, generator = Tile(predictor, chain, number, scratch), Generator(key, chain, number)
        counts, values, sums = tile.of(edges), tile.of(drawn), out.part(chain, number)
        predictors, nears, fars, sds, tails = (tile.spare.after(n * CHUNK) for n in range(5))
        for first in span(pairs, step=CHUNK):
            size = at_most(pairs - first, CHUNK)
            for at in span(size):
                predictors.store(tile.predictor(first + at), at)
                tails.store(generator.uniform(), at)
            for at in span(size):
                root = precision.item(chain, first + at).sqrt()
                low, width = _interval(counts.load(first + at), predictors.load(at), root)
                near, sign = _mirrored(low, width)
                for rows, value in (
                    (nears, near),
                    (fars, near + width),
                    (sds, sign * (1.0 / root)),
                ):
                    rows.store(value, at)
            for at in span(size):
                most, least = normal.scaled_tails(nears.load(at), fars.load(at))
                tails.store(fma(tails.load(at), most - least, least), at)
            for at in span(size):
                tails.store(normal.beyond(nears.load(at), tails.load(at)), at)
            for at in span(size):
                count, z = counts.load(first + at), at_least(tails.load(at), nears.load(at))
                noise = where(count.equals(count), at_most(z, fars.load(at)) * sds.load(at), 0.0)
                values.store(
                    where(count.equals(count), predictors.load(at) + noise, count), first + at
                )
                sums.store((noise * noise).total(), first + at)


@kernel
def score(
    counter: Array,
    scratch: Array,
    edges: Array,
    precision: Array,
    out: Array,
    total: Array,
    counted: int,
    *predictor: Array,
) -> None:
    """As `likelihood.score`."""
    chains, tiles = out.shape
    for number in claim(counter, tiles):
        for chain in span(chains):
            tile, summed = Tile(predictor, chain, number, scratch), Variable(constant(0.0, DOUBLE))
            predictors, running = tile.spare, tile.spare.after(tile.pair_count)
            for pair in span(tile.pair_count):
                predictors.store(tile.predictor(pair), pair)
            for pair in span(tile.pair_count):
                value, own = tile.of(edges).load(pair), precision.item(chain, pair).spread()
                chance = _log_chance(value, predictors.load(pair), own, counted)
                summed.value = summed.value + chance.to(DOUBLE)
            for pair in span(total.shape[0]):
                mean = predictors.load(pair)
                if counted:
                    mean = _mean_log_count(mean, precision.item(chain, pair))
                running.store(where(chain > 0, running.load(pair), 0.0) + mean, pair)
            out.store(summed.value.total(), chain, number)
            add_to_total(total, running, tile, chains)


@kernel
def score_shifted(
    counter: Array,
    scratch: Array,
    edges: Array,
    changes: Array,
    stride: Value,
    out: Array,
    counted: int,
    *predictor: Array,
) -> None:
    """`changes` [3, chains, pairs] has the shift, and the precision before and after."""

    def gain(tile: Tile, pair: Value, mean: Value) -> Value:
        shift, before, after = (changes.item(n, tile.chain, pair).spread() for n in range(3))
        value = tile.of(edges).load(pair)
        new = _log_chance(value, mean + shift, after, counted)
        return new - _log_chance(value, mean, before, counted)

    sum_gains(counter, scratch, edges.shape[1], stride, out, predictor, gain)
