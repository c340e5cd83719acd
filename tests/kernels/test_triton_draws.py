"""The Triton backend's random numbers: in the interpreter, or on the GPU if there is one.

Each statistical check raises a false alarm with probability 1e-6 or less, so the file as a whole
does with probability under 1e-4.
"""

import numpy as np
import pytest
import torch
from scipy import stats

from nrr_torch.kernels.choose import open_kernels
from tests.kernels import test_polya_gamma as weights
from tests.kernels import test_streams as streams
from tests.kernels.devices import TRITON_DEVICE, needs_triton

pytestmark = needs_triton
COUNT = 2**16


class OnHost:
    """Gives a backend, or its stream, tensors on its device, and brings the results back."""

    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        def call(*given):
            given = [x.inner if isinstance(x, OnHost) else x for x in given]
            given = [x.to(TRITON_DEVICE) if torch.is_tensor(x) else x for x in given]
            result = getattr(self.inner, name)(*given)
            return result.cpu() if torch.is_tensor(result) else OnHost(result)

        return call


@pytest.fixture
def kernels():
    with open_kernels("triton", TRITON_DEVICE, 1) as opened:
        yield OnHost(opened)


@pytest.fixture(autouse=True)
def fewer_draws(monkeypatch):
    if TRITON_DEVICE.type == "cpu":
        monkeypatch.setattr(streams, "COUNT", COUNT)
        monkeypatch.setattr(weights, "COUNT", 2 * COUNT)


@pytest.mark.slow
@pytest.mark.parametrize("psi", [0, -2, 8, -101, 10_000])
def test_draws_follow_the_polya_gamma_law(kernels, psi):
    weights.test_draws_follow_the_polya_gamma_law(kernels, psi)


# The promises of the other backends, as they stand.
test_no_weight_follows_another = weights.test_no_draw_follows_another
test_any_shape_is_filled = weights.test_any_shape_is_filled_and_the_tilt_is_left_alone
test_a_tilt_that_is_not_finite_ends = (
    weights.test_a_tilt_that_is_not_finite_ends_and_spoils_no_other
)
test_a_runaway_tilt_ends = weights.test_a_runaway_tilt_ends_at_the_limiting_value
test_draws_have_their_distribution = streams.test_draws_have_their_distribution
test_gamma_draws_have_their_shape_and_rate = streams.test_gamma_draws_have_their_shape_and_rate
test_a_huge_gamma_shape = streams.test_a_gamma_shape_beyond_float32s_resolution_gives_its_mean
test_other_streams_are_independent = streams.test_another_seed_chain_or_sweep_is_independent
test_calls_are_independent = streams.test_chains_calls_and_lanes_of_one_stream_are_independent


def test_a_chain_draws_the_same_whatever_chains_are_beside_it(kernels):
    def numbers(chains):
        rng, ones = kernels.stream(5, chains, 3), torch.ones(len(chains), 50)
        drawn = [rng.normal(50), rng.uniform(50), rng.gamma(ones, ones), rng.polya_gamma(ones)]
        return torch.cat(drawn, 1)

    assert torch.equal(numbers(range(4))[2:3], numbers(range(2, 3)))


def test_the_extreme_words_give_a_uniform_inside_its_limits_and_an_exact_normal():
    import triton

    from tests.kernels.words import transform

    words = np.array([0, 1, 2**9, 2**24, 2**30, 2**31, 3 * 2**30, 2**32 - 1], np.uint32)
    first, second = (each.ravel() for each in np.meshgrid(words, words))
    given = [torch.from_numpy(each.view(np.int32)).to(TRITON_DEVICE) for each in (first, second)]
    out = torch.empty(2, len(first), device=TRITON_DEVICE)
    transform[(1,)](*given, out, triton.next_power_of_2(len(first)))
    uniform, normal = out.cpu().double().numpy()
    assert (uniform.min(), uniform.max()) == (2.0**-24, 1 - 2.0**-24)
    radius = stats.rayleigh.isf((first + 0.5) / 2**32)
    np.testing.assert_allclose(normal, -radius * np.cos(np.pi * uniform), atol=2e-5)
