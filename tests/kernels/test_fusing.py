"""Formulas that Numba makes in one pass, against the same formulas in float64."""

import pytest
import torch

from nrr_torch.kernels.numba.fusing import fuse
from nrr_torch.models.marginal.guard import guarded


def every_method(x, y, z):
    first = (2 * x - y.square()).exp() / (1 + z) - (y * 3 + x).log() * z.sqrt()
    second = x.lerp(y, z).clamp_min(0.3).clamp_max(z).where(x > y, 0) + (1 - x)
    return first, second


def assert_as_in_float64(formula, *operands):
    found = fuse(formula)(*operands)
    expected = formula(*(x.double() for x in operands))
    torch.testing.assert_close(found, expected, check_dtype=False, rtol=2e-5, atol=2e-6)


def uniform(*shape):
    return 0.01 + 0.98 * torch.rand(shape, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.mark.parametrize("length", [5, 16, 17, 47, 1000])
@pytest.mark.parametrize("layout", ["whole", "broadcast", "sliced", "strided", "transposed"])
def test_any_layout_gives_the_formula(length, layout):
    x = uniform(2, 3, length)
    y, z = {
        "whole": (x.flip(0), x.flip(1)),
        "broadcast": (uniform(3, length), uniform(2, 3, 1)),
        "sliced": (uniform(2, 3, length + 3)[..., 1:-2], uniform(2, 4, 3, length)[:, 2]),
        "strided": (uniform(2, 3, 2 * length)[..., ::2], uniform(1)),
        "transposed": (uniform(3, 2, length).transpose(0, 1), uniform(length, 3).T),
    }[layout]
    assert_as_in_float64(every_method, x, y, z)


def test_the_guard_holds_far_into_the_tails():
    rng = torch.Generator().manual_seed(0)
    effect, left, smooth_mean, inclusion = torch.randn(4, 4000, generator=rng)
    prior, noise, ratio, variance = 0.01 + torch.rand(4, 4000, generator=rng) * 0.98
    included = (effect > 0).float()
    evidence = 3 * left, noise, ratio, smooth_mean, variance, included, 30 * inclusion
    found = fuse(guarded)(effect, prior, torch.zeros(1), *evidence)
    expected = guarded(*(x.double() for x in (effect, prior, torch.zeros(1), *evidence)))
    torch.testing.assert_close(found, expected.float(), rtol=1e-3, atol=0)


def test_a_nan_is_carried_through():
    x = uniform(40)
    x[33] = torch.nan
    for result in fuse(every_method)(x, uniform(40), uniform(1)):
        assert result.isnan().nonzero().tolist() == [[33]]
