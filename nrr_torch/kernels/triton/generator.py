"""Random numbers inside a kernel: Philox, counted by chain, sweep, call, element and attempt."""

import triton
import triton.language as tl

# An attempt has 8 bits of the counter. A draw that used them all would be NaN, but each attempt
# succeeds at least half the time.
ATTEMPTS = tl.constexpr(256)
CALLS = 2**16


@triton.jit
def random_words(
    key: tl.tensor, call: tl.tensor, chain: tl.tensor, element: tl.tensor, attempt: tl.tensor
) -> tl.tuple:
    """Four independent uint32 for each `element`, an int64 under 2^40.

    `key` points to the seed, the first chain's number and the sweep.
    """
    zero = tl.zeros(element.shape, tl.uint32)
    return tl.philox(
        tl.load(key),
        element.to(tl.uint32),
        zero | (tl.load(key + 1) + chain).to(tl.uint32),
        zero | tl.load(key + 2).to(tl.uint32),
        ((element >> 32) | (call << 8) | (attempt.to(tl.int64) << 24)).to(tl.uint32),
    )


@triton.jit
def uniform(word: tl.tensor) -> tl.tensor:
    """A uniform strictly between 0 and 1, which `tl.rand` is not. No step rounds."""
    return ((word >> 9).to(tl.float32) + 0.5) * 2.0**-23


@triton.jit
def normal(first: tl.tensor, second: tl.tensor) -> tl.tensor:
    """A normal by Box and Muller's method. Its radius has all 32 bits, so the tails reach 6.7."""
    radius = tl.sqrt(tl.abs(2 * tl.log((first.to(tl.float32) + 0.5) * 2.0**-32)))
    # Over half a turn, the sine's series is exact to 6e-8. `tl.sin` would keep an array in
    # local memory, to reduce angles far larger than these.
    angle = (uniform(second) - 0.5) * 3.141592653589793
    square = angle * angle
    series = 1 - square * (1 / 110)
    for power in tl.static_range(4):
        series = 1 - square * series * (1 / ((9 - 2 * power) * (8 - 2 * power)))
    return radius * angle * series


@triton.jit
def polya_gamma(
    tilt: tl.tensor,
    wanted: tl.tensor,
    key: tl.tensor,
    call: tl.tensor,
    chain: tl.tensor,
    element: tl.tensor,
) -> tl.tensor:
    """PG(1, tilt) where `wanted`, and 0 elsewhere. kernels/polya_gamma.py has the method."""
    z = tl.abs(tilt) * 0.5
    omega = tl.zeros(tilt.shape, tl.float32)
    waiting = wanted
    attempt = tl.full((), 0, tl.int32)
    while (tl.max(waiting.to(tl.int32)) > 0) & (attempt < ATTEMPTS):
        first, second, third, fourth = random_words(key, call, chain, element, attempt)
        y = normal(first, second)
        y = tl.maximum(y * y, 1e-30)
        root = z + (y + tl.sqrt(y * (y + 4 * z))) * 0.5
        ratio = z / root
        w = tl.where(uniform(third) * (1 + ratio) <= 1, root, z * ratio)
        omega = tl.where(waiting, 0.25 / w, omega)
        # NaN fails both comparisons, and so is accepted.
        waiting = waiting & ((uniform(fourth) > _acceptance(w)) | (w < 1 / 16))
        attempt += 1
    return tl.where(waiting, float("nan"), omega)


@triton.jit
def _acceptance(w: tl.tensor) -> tl.tensor:
    """The probability of accepting the proposal omega = 1 / (4 w)."""
    near = tl.where(w > 20, 20.0, w)
    ratio = tl.maximum(1.5707963267948966 / near, 1.0)
    image = tl.maximum(ratio * 1.5707963267948966, near)
    return tl.exp((near - image) * 0.5) * ratio * tl.sqrt(ratio) * (1 - 3 * tl.exp(-4 * image))


@triton.jit
def gamma(
    shape: tl.tensor, key: tl.tensor, call: tl.tensor, chain: tl.tensor, element: tl.tensor
) -> tl.tensor:
    """Gamma(shape, 1), by Marsaglia and Tsang (2000). A shape under 1 goes through shape + 1."""
    mode = tl.where(shape < 1, shape + 1, shape) - 1 / 3
    drawn = tl.zeros(shape.shape, tl.float32)
    waiting = tl.full(shape.shape, 1, tl.int1)
    attempt = tl.full((), 0, tl.int32)
    while (tl.max(waiting.to(tl.int32)) > 0) & (attempt < ATTEMPTS):
        first, second, third, fourth = random_words(key, call, chain, element, attempt)
        step = normal(first, second) / tl.sqrt(9 * mode)
        root = 1 + step
        # The log acceptance is 3 mode (log(1 + s) - s + s^2/2 - s^3/3), whose terms cancel at a
        # large shape: there, take what remains of the series instead.
        direct = tl.log(root) - step * (1 + step * (step * (1 / 3) - 0.5))
        series = tl.zeros(shape.shape, tl.float32)
        for power in tl.static_range(7):
            series = -1 / (10 - power) - series * step
        rest = tl.where(tl.abs(step) < 0.15, series * (step * step) * (step * step), direct)
        shrink = tl.where(shape < 1, tl.exp(tl.log(uniform(fourth)) / shape), 1.0)
        drawn = tl.where(waiting, mode * root * root * root * shrink, drawn)
        waiting = waiting & ((root <= 0) | (tl.log(uniform(third)) > 3 * mode * rest))
        attempt += 1
    return tl.where(waiting, float("nan"), drawn)
