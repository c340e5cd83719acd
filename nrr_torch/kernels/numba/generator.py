"""Random vectors that depend on where they are used, and on nothing else.

Philox4x32-10 (Salmon et al. 2011), keyed by the seed, turns (chain, sweep, call, unit, lane)
into the state of a xoshiro128++ generator (Blackman and Vigna 2021), which then serves that lane
for one unit of work at a tenth of the cost. So no draw depends on the thread that made it, or on
the other chains, and there is no generator state to save.
"""

import math

from nrr_torch.kernels.numba import elementary
from nrr_torch.kernels.numba.elementary import rotate
from nrr_torch.kernels.numba.tracing import Array, Variable
from nrr_torch.kernels.numba.values import (
    FLOAT,
    INDEX,
    LANES,
    WORD,
    Value,
    fma,
    join,
    lane_numbers,
)

_PHILOX_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_PHILOX_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)


def philox(counter: list[Value], key: list[Value]) -> list[Value]:
    """Four random words for a counter of four words and a key of two."""
    for _ in range(10):
        first = counter[0].to(INDEX) * _PHILOX_MULTIPLIERS[0]
        second = counter[2].to(INDEX) * _PHILOX_MULTIPLIERS[1]
        counter = [
            (second >> 32).to(WORD) ^ counter[1] ^ key[0],
            second.to(WORD),
            (first >> 32).to(WORD) ^ counter[3] ^ key[1],
            first.to(WORD),
        ]
        key = [key[0] + _PHILOX_KEY_STEPS[0], key[1] + _PHILOX_KEY_STEPS[1]]
    return counter


class Generator:
    """One independent stream in each lane.

    `key` holds the words: seed (low), seed (high), the first chain's number, sweep, call.
    """

    def __init__(self, key: Array, chain: Value, unit: Value, width: int = LANES) -> None:
        seed_low, seed_high, first_chain, sweep, call = (key.item(word) for word in range(5))
        counter = [
            lane_numbers(width) + unit.to(WORD) * width,
            (first_chain + chain.to(WORD)).spread(width),
            sweep.spread(width),
            call.spread(width),
        ]
        self._state = [Variable(word) for word in philox(counter, [seed_low, seed_high])]

    def word(self) -> Value:
        """32 random bits, by one step of xoshiro128++."""
        a, b, c, d = (variable.value for variable in self._state)
        following = (a ^ d ^ b, b ^ c ^ a, c ^ a ^ (b << 9), rotate(d ^ b, 11))
        for variable, value in zip(self._state, following, strict=True):
            variable.value = value
        return rotate(a + d, 7) + a

    def uniform(self) -> Value:
        """A uniform in (0, 1], as fine as 2^-31 near 0, where a logarithm magnifies the spacing."""
        return fma((self.word() >> 1).to(FLOAT), 2.0**-31, 2.0**-32)

    def angle(self) -> Value:
        """A uniform angle from -pi/2 to pi/2."""
        return _as_angle(self.word())

    def normals(self) -> tuple[Value, Value]:
        """Two independent normal vectors, by the Box-Muller transform."""
        radius = (abs(elementary.log(self.uniform())) * 2.0).sqrt()
        # The angle covers half a circle. The word's last bit, as the cosine's sign, gives the rest.
        word = self.word()
        angle = _as_angle(word & -2)
        cosine = elementary.sin(math.pi / 2 - abs(angle))
        signed_cosine = (cosine.bits_as(WORD) ^ (word << 31)).bits_as(FLOAT)
        return radius * elementary.sin(angle), radius * signed_cosine


def _as_angle(word: Value) -> Value:
    return word.to(FLOAT) * (math.pi * 2.0**-32)


def squared_normals(uniform: Value, angle: Value) -> Value:
    """The squares of a Box-Muller pair, side by side. They need no root and no cosine.

    They are -log(uniform) (1 + sin(angle)) and -log(uniform) (1 - sin(angle)).
    """
    log_uniform = elementary.log(uniform)
    sine = elementary.sin(angle)
    return abs(join(fma(log_uniform, sine, log_uniform), fma(-log_uniform, sine, log_uniform)))
