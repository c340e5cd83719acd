"""The random numbers of the small updates.

Each statistical check raises a false alarm with probability 1e-6 or less, so the file as a whole
does with probability under 2e-4.
"""

import numpy as np
import pytest
import torch
from scipy import stats

pytestmark = pytest.mark.parametrize("kernels", ["torch", "numba"], indirect=True)
COUNT = 200_000
ALARM = 1e-6


def assert_uniform(values):
    """In the bulk, and in the outer thousandth at each end, where Kolmogorov's test is blind."""
    values = np.ravel(values)
    assert stats.kstest(values, "uniform", method="asymp").pvalue > ALARM
    for tail in (values < 1e-3, values > 1 - 1e-3):
        assert stats.binomtest(int(tail.sum()), len(values), 1e-3).pvalue > ALARM


def assert_independent(first, second):
    """Pearson's test of two uniform samples, on an 8 x 8 grid."""
    cells = np.floor(np.ravel(first) * 8) * 8 + np.floor(np.ravel(second) * 8)
    assert stats.chisquare(np.bincount(cells.astype(int), minlength=64)).pvalue > ALARM


def as_uniform(rng, kind, *shape):
    values = getattr(rng, kind)(*shape).double().numpy()
    return stats.norm.cdf(values) if kind == "normal" else values


@pytest.mark.parametrize("kind", ["normal", "uniform"])
def test_draws_have_their_distribution(kernels, kind):
    assert_uniform(as_uniform(kernels.stream(1, range(3), 5), kind, COUNT))


@pytest.mark.parametrize("kind", ["normal", "uniform"])
def test_the_first_draw_of_many_short_streams_has_it_too(kernels, kind):
    streams = (kernels.stream(2, range(4), sweep) for sweep in range(3000))
    firsts = np.stack([as_uniform(rng, kind, 1) for rng in streams])
    assert_uniform(firsts)
    assert_independent(firsts[::2], firsts[1::2])


@pytest.mark.slow
def test_a_uniform_is_never_zero_or_one(kernels):
    # Rounding to float32 would give an end about once in 2^25 draws.
    rng = kernels.stream(3, range(1), 0)
    for _ in range(128):
        least, most = rng.uniform(2**21).aminmax()
        assert 0 < least < most < 1


@pytest.mark.parametrize("shape", [0.2, 1.0, 2.5, 36.0, 8226.0, 3e7])
def test_gamma_draws_have_their_shape_and_rate(kernels, shape):
    shapes, rate = torch.tensor([shape, 3.0]), torch.tensor([0.25, 7.0]).repeat(2, COUNT // 4, 1)
    drawn = kernels.stream(4, range(2), 0).gamma(shapes, rate)
    assert drawn.shape == rate.shape
    for column, each in enumerate(shapes.tolist()):
        assert_uniform(stats.gamma.cdf((drawn.double() * rate)[..., column], each))


def test_a_gamma_shape_beyond_float32s_resolution_gives_its_mean(kernels):
    drawn = kernels.stream(4, range(1), 0).gamma(torch.tensor([2.0**70]), torch.ones(1, 50))
    np.testing.assert_allclose(drawn, 2.0**70, rtol=1e-5)


@pytest.mark.parametrize("kind", ["normal", "uniform"])
@pytest.mark.parametrize(
    "other",
    [
        (8, range(3, 4), 5),
        (7 + 2**32, range(3, 4), 5),
        (2**63 - 1, range(3, 4), 5),
        (7, range(4, 5), 5),
        (7, range(3, 4), 6),
        (7, range(5, 6), 3),
        (8, range(3, 4), 4),
        (6, range(4, 5), 5),
    ],
    ids=str,
)
def test_another_seed_chain_or_sweep_is_independent(kernels, kind, other):
    first = as_uniform(kernels.stream(7, range(3, 4), 5), kind, COUNT)
    assert_independent(first, as_uniform(kernels.stream(*other), kind, COUNT))


@pytest.mark.parametrize("kind", ["normal", "uniform"])
def test_chains_calls_and_lanes_of_one_stream_are_independent(kernels, kind):
    rng = kernels.stream(9, range(2), 1)
    first, second = as_uniform(rng, kind, 1500, 64), as_uniform(rng, kind, 1500, 64)
    assert_independent(first[0], first[1])
    assert_independent(first, second)
    assert_independent(first[1], second[0])
    # The next lanes, the other half of a Box-Muller pair, and a lane's own next draw.
    for lag in (1, 2, 8, 16, 32):
        blocks = first.reshape(-1, 2, lag)
        assert_independent(blocks[:, 0], blocks[:, 1])


def test_the_same_place_gives_the_same_numbers_and_torchs_own_generator_is_untouched(kernels):
    before = torch.get_rng_state()

    def numbers():
        rng = kernels.stream(1, range(2), 3)
        return torch.cat([rng.normal(5), rng.uniform(5), rng.gamma(*torch.ones(2, 2, 5))])

    assert torch.equal(numbers(), numbers())
    assert torch.equal(torch.get_rng_state(), before)


def test_the_checks_catch_a_spread_off_by_3_percent_and_a_hidden_dependence(kernels):
    first, second = kernels.stream(1, range(2), 0).normal(COUNT).double().numpy()
    with pytest.raises(AssertionError):
        assert_uniform(stats.norm.cdf(first * 1.03))
    # One in twenty shares its partner's size, but not its sign.
    second[::20] = np.copysign(first, second)[::20]
    with pytest.raises(AssertionError):
        assert_independent(stats.norm.cdf(first), stats.norm.cdf(second))
