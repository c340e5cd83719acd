"""Exact PG(1, psi) draws in vector code. `kernels/polya_gamma.py` gives the method."""

from itertools import accumulate

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import exp_negative
from nrr_torch.kernels.numba.generator import Generator, squared_normals
from nrr_torch.kernels.numba.tracing import Array, Variable, claim, repeat_while, span
from nrr_torch.kernels.numba.values import (
    FLOAT,
    LANES,
    WORD,
    Value,
    at_least,
    at_most,
    fma,
    index,
    lane_numbers,
    where,
)
from nrr_torch.kernels.polya_gamma import SMALLEST, TERMS

WIDTH = 2 * LANES
BATCH = 8192
# A proposal is one long chain of dependent instructions, longer than the processor looks ahead.
# So it is cut into short loops over a chunk of elements, which stays in the nearest cache.
_STRETCH = 512
SCRATCH = (2 * BATCH + 4 * _STRETCH) // LANES


class Sampler:
    """Draws for up to BATCH tilts at a time, from one unit of work's own stream."""

    def __init__(self, key: Array, chain: Value, unit: Value, scratch: Array) -> None:
        self._generator = Generator(key, chain, unit, WIDTH)
        starts = accumulate([0, BATCH, BATCH, _STRETCH, _STRETCH, _STRETCH])
        self.half_tilts, self._places, self._first, self._second, self._third, self._proposals = (
            scratch.flat(start // LANES) for start in starts
        )

    def _propose(self, z: Array, count: Value, omega: Array) -> None:
        """Fill `omega`, with -1 for a rejection. NaN is accepted, so that the loop ends."""
        generator, first, second, third = self._generator, self._first, self._second, self._third
        for at in span(count, step=2 * WIDTH):
            first.store(generator.uniform(), at)
            first.store(generator.angle(), at + WIDTH)
        for at in span(count, step=WIDTH):
            second.store(generator.uniform(), at)
            third.store(generator.uniform(), at)
            for line in range(0, WIDTH, LANES):
                omega.prefetch(at + line)
        for at in span(count, step=2 * WIDTH):
            uniform, angle = first.load(at, width=WIDTH), first.load(at + WIDTH, width=WIDTH)
            first.store(squared_normals(uniform, angle), at)
        for at in span(count, step=WIDTH):
            y, uniform, given = (part.load(at, width=WIDTH) for part in (first, second, z))
            first.store(_inverse_gaussian(y, uniform, abs(given)), at)
        for at in span(count, step=WIDTH):
            w = first.load(at, width=WIDTH)
            second.store(exp_negative(w * -4.0), at)
            omega.store(where(w < SMALLEST, -1.0, 0.25 / w), at)
        for at in span(count, step=WIDTH):
            q, uniform, drawn, given = (x.load(at, width=WIDTH) for x in (second, third, omega, z))
            omega.store(where(given < 0.0, 0.0, where(uniform > _acceptance(q), -1.0, drawn)), at)

    def _set_aside(self, omega: Value, at: Value, places: Value, left: Variable) -> None:
        rejected = omega < 0.0
        self.half_tilts.store_chosen(self.half_tilts.load(at), rejected, left.value)
        self._places.store_chosen(places, rejected, left.value)
        left.value = left.value + rejected.count()

    def draw(self, count: Value, out: Array) -> None:
        """Fill `out` for `count` half tilts, a multiple of WIDTH. A negative one gives 0."""
        left = Variable(index(0))
        for start in span(count, step=_STRETCH):
            size = at_most(count - start, _STRETCH)
            self._propose(self.half_tilts.flat(start), size, out.flat(start))
            for at in span(start + size, start, LANES):
                self._set_aside(
                    out.load(at), at, (lane_numbers() + at.to(WORD)).bits_as(FLOAT), left
                )
        for _ in repeat_while(lambda: left.value > 0):
            waiting, left.value = left.value, index(0)
            for start in span(waiting, step=_STRETCH):
                size = at_most(waiting - start, _STRETCH)
                self._propose(self.half_tilts.flat(start), size, self._proposals)
                for at in span(size):
                    out.store(self._proposals.item(at), self._places.item(start + at).bits_as(WORD))
                for at in span(size, step=LANES):
                    omega = where(
                        lane_numbers() < (size - at).to(WORD), self._proposals.load(at), 0
                    )
                    self._set_aside(omega, start + at, self._places.load(start + at), left)


def _inverse_gaussian(y: Value, uniform: Value, z: Value) -> Value:
    centre, gap = fma(y, 0.5, z), (y * fma(y, 0.25, z)).sqrt()
    root = centre + gap
    # z^2 / root is the quadratic's other root. The subtraction loses digits only where the
    # result is too small to be accepted.
    return where(uniform * (root + z) > root, abs(centre - gap), root)


def _acceptance(q: Value) -> Value:
    # Subnormal numbers are slow, so the higher powers have a floor, too low to alter the sum.
    powers = [at_least(q, 1e-3)]
    for n in range(1, TERMS - 1):
        powers.append(powers[n // 2] * powers[(n - 1) // 2])
    powers[0] = q
    series = fma(powers[-1], 1.0 - 2 * TERMS, 2.0 * TERMS - 3)
    for n in reversed(range(TERMS - 2)):
        series = fma(-powers[n], series, 2.0 * n + 1)
    return series


@kernel
def draw_all(counter: Array, scratch: Array, key: Array, tilts: Array, out: Array) -> None:
    """`tilts` is [chains, count], and `out` the same with its rows padded to WIDTH."""
    batches = (out.shape[1] + (BATCH - 1)) // BATCH
    for unit in claim(counter, out.shape[0] * batches):
        chain, batch = unit // batches, unit % batches
        first = batch * BATCH
        count = at_most(out.shape[1] - first, BATCH)
        sampler = Sampler(key, chain, batch, scratch.tiled())
        for start in span(count, step=LANES):
            sampler.half_tilts.store(abs(tilts.load_within(chain, first + start)) * 0.5, start)
        sampler.draw(count, out.flat(chain, first))
