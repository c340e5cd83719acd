"""Exact PG(1, psi) draws in vector code. `kernels/polya_gamma.py` gives the method's steps."""

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import exp_negative
from nrr_torch.kernels.numba.generator import Generator, squared_normals
from nrr_torch.kernels.numba.tracing import (
    Array,
    Variable,
    claim_pieces,
    pieces_of,
    repeat_while,
    span,
)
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
# So it is cut into short loops over a stretch of elements, which stays in the nearest cache.
_STRETCH = 512
SCRATCH = (2 * BATCH + 4 * _STRETCH) // LANES
_REJECTED = -1.0


class Sampler:
    """Draws for up to BATCH tilts at a time, from one unit of work's own stream.

    Attributes:
        half_tilts: where the caller puts each |psi| / 2. `draw` overwrites them.
    """

    def __init__(self, key: Array, chain: Value, unit: Value, scratch: Array) -> None:
        self._generator = Generator(key, chain, unit, WIDTH)
        self.half_tilts = scratch.flat(0)
        # Where in the output each rejected tilt belongs, as integers in the bits of floats.
        self._places = scratch.flat(BATCH // LANES)
        stretches = [scratch.flat((2 * BATCH + n * _STRETCH) // LANES) for n in range(4)]
        self._roots, self._choosing, self._accepting, self._proposals = stretches

    def draw(self, count: Value, out: Array) -> None:
        """Fill `out` for `count` half tilts, a multiple of WIDTH. A negative one gives 0."""
        rejections = Variable(index(0))
        self._first_round(count, out, rejections)
        for _ in repeat_while(lambda: rejections.value > 0):
            waiting = rejections.value
            rejections.value = index(0)
            self._later_round(waiting, out, rejections)

    def _first_round(self, count: Value, out: Array, rejections: Variable) -> None:
        """Propose for every tilt, straight into `out`."""
        for start in span(count, step=_STRETCH):
            size = at_most(count - start, _STRETCH)
            self._propose(self.half_tilts.flat(start), size, out.flat(start))
            for at in span(start, start + size, LANES):
                places = (lane_numbers() + at.to(WORD)).bits_as(FLOAT)
                self._set_aside(out.load(at), at, places, rejections)

    def _later_round(self, waiting: Value, out: Array, rejections: Variable) -> None:
        """Propose again for the tilts that were set aside, and put each result in its place."""
        for start in span(waiting, step=_STRETCH):
            size = at_most(waiting - start, _STRETCH)
            self._propose(self.half_tilts.flat(start), size, self._proposals)
            for at in span(size):
                out.store(self._proposals.item(at), self._places.item(start + at).bits_as(WORD))
            for at in span(size, step=LANES):
                in_use = lane_numbers() < (size - at).to(WORD)
                omega = where(in_use, self._proposals.load(at), 0)
                self._set_aside(omega, start + at, self._places.load(start + at), rejections)

    def _set_aside(self, omega: Value, at: Value, places: Value, rejections: Variable) -> None:
        """Move the tilts and the places of a vector's rejected draws to the front of the lists."""
        rejected = omega < 0.0
        self.half_tilts.store_chosen(self.half_tilts.load(at), rejected, rejections.value)
        self._places.store_chosen(places, rejected, rejections.value)
        rejections.value = rejections.value + rejected.count()

    def _propose(self, half_tilts: Array, count: Value, omega: Array) -> None:
        """Fill `omega` with draws, or _REJECTED. NaN is accepted, so that the loop ends."""
        generator = self._generator
        # `roots` holds the normals' random numbers, then y, then w. `choosing` holds the uniforms
        # of step 2 and then q, and `accepting` those of step 3.
        roots = self._roots
        choosing = self._choosing
        accepting = self._accepting

        def load(array: Array, at: Value) -> Value:
            return array.load(at, width=WIDTH)

        for at in span(count, step=2 * WIDTH):
            roots.store(generator.uniform(), at)
            roots.store(generator.angle(), at + WIDTH)
        for at in span(count, step=WIDTH):
            choosing.store(generator.uniform(), at)
            accepting.store(generator.uniform(), at)
            for line in range(0, WIDTH, LANES):
                omega.prefetch(at + line)

        # Steps 1 and 2.
        for at in span(count, step=2 * WIDTH):
            roots.store(squared_normals(load(roots, at), load(roots, at + WIDTH)), at)
        for at in span(count, step=WIDTH):
            w = _inverse_gaussian(load(roots, at), load(choosing, at), abs(load(half_tilts, at)))
            roots.store(w, at)

        # Steps 3 and 4.
        for at in span(count, step=WIDTH):
            w = load(roots, at)
            choosing.store(exp_negative(w * -4.0), at)
            omega.store(where(w < SMALLEST, _REJECTED, 0.25 / w), at)
        for at in span(count, step=WIDTH):
            rejected = load(accepting, at) > _acceptance(load(choosing, at))
            drawn = where(rejected, _REJECTED, load(omega, at))
            omega.store(where(load(half_tilts, at) < 0.0, 0.0, drawn), at)


def _inverse_gaussian(y: Value, uniform: Value, z: Value) -> Value:
    """The w of steps 1 and 2: one of the two roots of a quadratic, chosen by the uniform."""
    centre = fma(y, 0.5, z)
    gap = (y * fma(y, 0.25, z)).sqrt()
    root = centre + gap
    # z^2 / root is the quadratic's other root. The subtraction loses digits only where the
    # result is too small to be accepted.
    return where(uniform * (root + z) > root, abs(centre - gap), root)


def _acceptance(q: Value) -> Value:
    """The series of step 3, nested as 1 - q (3 - q^2 (5 - q^3 (7 - ...)))."""
    # powers[n] is q^(n + 1). Subnormal numbers are slow, so the higher powers have a floor, too low
    # to alter the sum.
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
    """Draw for `tilts` [chains, count], into an `out` whose rows are padded to WIDTH."""
    chains, padded_count = out.shape
    for chain, batch in claim_pieces(counter, chains, pieces_of(padded_count, BATCH)):
        first = batch * BATCH
        count = at_most(padded_count - first, BATCH)
        sampler = Sampler(key, chain, batch, scratch.tiled())
        for start in span(count, step=LANES):
            sampler.half_tilts.store(abs(tilts.load_within(chain, first + start)) * 0.5, start)
        sampler.draw(count, out.flat(chain, first))
