"""The passes over weighted edges. `design/weighted.py` has their likelihood.

`counted` is fixed at 1 for counts, and at 0 for continuous edges. An edge that is not observed is
NaN.
"""

from nrr_torch.design.weighted import KNOTS, LOG_ROOT_TWO_PI
from nrr_torch.kernels.numba import normal
from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import exp_negative, horner, log
from nrr_torch.kernels.numba.generator import Generator
from nrr_torch.kernels.numba.likelihood import add_to_total, sum_gains
from nrr_torch.kernels.numba.tile import Tile, claim_tiles
from nrr_torch.kernels.numba.tracing import Array, Variable, claim, span
from nrr_torch.kernels.numba.values import DOUBLE, Value, at_least, at_most, constant, fma, where

# A draw is one long chain of dependent instructions, so it is cut into loops over so many pairs.
CHUNK = 64
# A zero's interval has no lower end. This many sds stand for that.
_ENDLESS = 12.0
_NORMAL_PEAK = 0.3989422804  # 1 / sqrt(2 pi)


def _interval(count: Value, predictor: Value, root: Value) -> tuple[Value, Value]:
    """Where a count's noise starts, and the width of its interval, in the noise's sds."""
    low = (log(at_least(count, 1.0)) - predictor) * root
    # log(1 + 1 / count), as the series of an inverse tanh: a difference of logs would cancel.
    step = 1.0 / (count + 0.5)
    width = step * horner([1, 1 / 12, 1 / 80, 1 / 448, 1 / 2304], step * step) * root
    # A zero's interval ends where that of a 1 starts.
    is_zero = count < 1.0
    zero_width = at_least(low, 0.0) * 2.0 + _ENDLESS
    return where(is_zero, low - zero_width, low), where(is_zero, zero_width, width)


def _mirrored(low: Value, width: Value) -> tuple[Value, Value]:
    """The near end of an interval that is turned to lie mostly above 0, and -1 if it was."""
    turned = fma(width, 0.5, low) < 0.0
    return where(turned, -(low + width), low), where(turned, -1.0, 1.0)


def _log_chance(value: Value, predictor: Value, precision: Value, counted: int) -> Value:
    """An edge's log density, or a count's log probability, or 0 if it is not observed."""
    root = precision.sqrt()
    if counted:
        chance = _log_chance_of_count(value, predictor, root)
    else:
        z = (value - predictor) * root
        chance = fma(z * -0.5, z, log(root) - LOG_ROOT_TWO_PI)
    return where(value.is_number(), chance, 0.0)


def _log_chance_of_count(count: Value, predictor: Value, root: Value) -> Value:
    """The log of the normal mass in a count's interval, as log(scaled mass) - z^2 / 2."""
    low, width = _interval(count, predictor, root)
    near, _ = _mirrored(low, width)
    middle = fma(width, 0.5, low)
    near_tail, far_tail = normal.scaled_tails(near, near + width)
    # The tails of a narrow interval cancel, and the density at its middle is as good.
    narrow = fma(abs(middle), width, width) < 0.03
    z = where(narrow, middle, at_least(near, 0.0))
    scaled_mass = where(narrow, width, at_least(near_tail - far_tail, 1e-30))
    return fma(z * -0.5, z, log(scaled_mass)) - where(narrow, LOG_ROOT_TWO_PI, 0.0)


def _mean_log_count(predictor: Value, precision: Value) -> Value:
    """`mean_log_count`, for traced values."""
    root = precision.sqrt()
    total = constant(0.0)
    for place, jump, slope in KNOTS:
        z = (predictor - place) * root
        bell = exp_negative(z * z * -0.5)
        tail = bell * normal.scaled_tail(abs(z))
        chance_past_knot = where(z < 0.0, tail, 1.0 - tail)
        total = fma(chance_past_knot, fma(predictor - place, slope, jump), total)
        if slope:
            total = fma(bell, (slope * _NORMAL_PEAK) / root, total)
    return total


@kernel
def sum_squares(
    counter: Array, scratch: Array, edges: Array, out: Array, *predictor: Array
) -> None:
    """Fill `out` [chains, tiles, pairs] with the sums of continuous edges' squared noise."""
    chains, tiles, pairs = out.shape
    for tile in claim_tiles(counter, scratch, predictor, chains, tiles):
        values = tile.of(edges)
        sums = out.part(tile.chain, tile.number)
        for pair in span(pairs):
            value = values.load(pair)
            noise = where(value.is_number(), value - tile.predictor(pair), 0.0)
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
    """Draw each count's predictor plus noise into `drawn`, and fill `out` as `sum_squares` does.

    The noise is drawn by inverting the normal tail within the count's interval.
    """
    chains, tiles, pairs = out.shape
    for tile in claim_tiles(counter, scratch, predictor, chains, tiles):
        generator = Generator(key, tile.chain, tile.number)
        counts = tile.of(edges)
        values = tile.of(drawn)
        sums = out.part(tile.chain, tile.number)
        # `draws` holds a uniform, then a tail, and then the point that has that tail.
        predictors, nears, fars, signed_sds, draws = (tile.spare.after(n * CHUNK) for n in range(5))
        for first in span(pairs, step=CHUNK):
            size = at_most(pairs - first, CHUNK)
            for at in span(size):
                predictors.store(tile.predictor(first + at), at)
                draws.store(generator.uniform(), at)
            for at in span(size):
                root = precision.item(tile.chain, first + at).sqrt()
                low, width = _interval(counts.load(first + at), predictors.load(at), root)
                near, sign = _mirrored(low, width)
                nears.store(near, at)
                fars.store(near + width, at)
                signed_sds.store(sign * (1.0 / root), at)
            for at in span(size):
                near_tail, far_tail = normal.scaled_tails(nears.load(at), fars.load(at))
                draws.store(fma(draws.load(at), near_tail - far_tail, far_tail), at)
            for at in span(size):
                draws.store(normal.beyond(nears.load(at), draws.load(at)), at)
            for at in span(size):
                count = counts.load(first + at)
                observed = count.is_number()
                z = at_most(at_least(draws.load(at), nears.load(at)), fars.load(at))
                noise = where(observed, z * signed_sds.load(at), 0.0)
                values.store(where(observed, predictors.load(at) + noise, count), first + at)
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
    """Fill `out` [chains, tiles] with log-likelihoods, and add to `total` unless it has no rows."""
    chains, tiles = out.shape
    for number in claim(counter, tiles):
        for chain in span(chains):
            tile = Tile(predictor, chain, number, scratch)
            predictors = tile.spare
            over_chains = tile.spare.after(tile.pair_count)
            for pair in span(tile.pair_count):
                predictors.store(tile.predictor(pair), pair)

            tile_score = Variable(constant(0.0, DOUBLE))
            for pair in span(tile.pair_count):
                value = tile.of(edges).load(pair)
                pair_precision = precision.item(chain, pair).spread()
                chance = _log_chance(value, predictors.load(pair), pair_precision, counted)
                tile_score.value = tile_score.value + chance.to(DOUBLE)
            out.store(tile_score.value.total(), chain, number)

            for pair in span(total.shape[0]):
                mean = predictors.load(pair)
                if counted:
                    mean = _mean_log_count(mean, precision.item(chain, pair))
                earlier_chains = where(chain > 0, over_chains.load(pair), 0.0)
                over_chains.store(earlier_chains + mean, pair)
            add_to_total(total, over_chains, tile, chains)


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
    """Fill `out` [chains, pairs] with what each pair's log-likelihood gains by its change.

    `changes` [3, chains, pairs] has the shift, and the precision before and after.
    """

    def gain(tile: Tile, pair: Value, mean: Value) -> Value:
        shift, before, after = (changes.item(n, tile.chain, pair).spread() for n in range(3))
        value = tile.of(edges).load(pair)
        new = _log_chance(value, mean + shift, after, counted)
        return new - _log_chance(value, mean, before, counted)

    sum_gains(counter, scratch, edges.shape[1], stride, out, predictor, gain)
