"""The Numba backend's elementary functions and its generators, against outside answers."""

import hashlib
from pathlib import Path

import numpy as np
import pytest

from nrr_torch.kernels.numba import elementary
from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.generator import Generator, philox
from nrr_torch.kernels.numba.tracing import span
from nrr_torch.kernels.numba.values import LANES, index


def compile_here(function):
    # Compiled code is cached by name, so the name must change when this file does.
    function.__name__ += hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
    return kernel(function)


@compile_here
def _elementary(given, out):
    for row, function in enumerate((elementary.exp_negative, elementary.log, elementary.sin)):
        for at in span(given.shape[0], step=LANES):
            out.store_within(function(given.load_within(at)), row, at)


@compile_here
def _philox(given, out):
    counter, key = [given.item(n).spread() for n in range(4)], [given.item(4), given.item(5)]
    for row, word in enumerate(philox(counter, key)):
        out.store(word, row)


@compile_here
def _words(key, out):
    generator = Generator(key, index(2), index(3))
    for row in span(out.shape[0]):
        out.store(generator.word(), row)


def apply(name, values):
    values = np.asarray(values, np.float32)
    _elementary(values, out := np.empty((3, len(values)), np.float32))
    return values.astype(np.float64), out[["exp", "log", "sin"].index(name)]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("exp", np.linspace(-80, 0, 500_001)),
        ("exp", -np.geomspace(1e-30, 1, 10_001)),
        ("log", np.geomspace(1.2e-38, 3e38, 500_001)),
        ("log", np.linspace(0.5, 2, 500_001)),
        ("log", 1 + np.arange(-100, 100) * 2.0**-23),
        ("sin", np.linspace(-np.pi / 2, np.pi / 2, 500_001)),
        ("sin", np.geomspace(1e-15, 1, 10_001)),
    ],
)
def test_a_polynomial_is_within_two_units_of_float32s_last_place(name, values):
    exact, result = apply(name, values)
    np.testing.assert_allclose(result, getattr(np, name)(exact), rtol=2 * 2.0**-23, atol=0)


def test_exp_stops_short_of_subnormal_numbers_and_passes_nan_on():
    _, result = apply("exp", [-81, -200, -1e30, -np.inf, np.nan])
    np.testing.assert_allclose(result, [np.exp(-80)] * 4 + [np.nan], rtol=1e-6)


def four_words(*given):
    _philox(np.array(given, np.uint32), out := np.empty((4, LANES), np.uint32))
    return out[:, 0].tolist()


# The known answers of Random123, the generator's reference implementation.
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([0] * 6, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 6, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_its_published_answers(given, expected):
    assert four_words(*given) == expected


def xoshiro128_plus_plus(s):
    def rotated(word, bits):
        return (word << bits | word >> (32 - bits)) % 2**32

    while True:
        yield (rotated((s[0] + s[3]) % 2**32, 7) + s[0]) % 2**32
        shifted = (s[1] << 9) % 2**32
        for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            s[target] ^= s[source]
        s[2], s[3] = s[2] ^ shifted, rotated(s[3], 11)


def test_each_lane_runs_xoshiro_from_the_philox_state_of_its_place():
    seed, first_chain, sweep, call = (11, 12), 5, 70_000, 4
    key = np.array([*seed, first_chain, sweep, call], np.uint32)
    _words(key, out := np.empty((20, LANES), np.uint32))
    for lane in range(LANES):
        state = four_words(3 * LANES + lane, first_chain + 2, sweep, call, *seed)
        words = xoshiro128_plus_plus(state)
        assert out[:, lane].tolist() == [next(words) for _ in out]
