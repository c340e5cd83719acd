"""Whole sweeps of the Triton backend: in the interpreter, or on the GPU if there is one."""

import numpy as np
import pytest
import torch

from nrr_torch.kernels.choose import open_kernels
from nrr_torch.kernels.protocol import Groups
from nrr_torch.kernels.reference import TorchKernels
from tests.kernels.cases import Case, assert_close, dense
from tests.kernels.devices import TRITON_DEVICE, needs_interpreter, needs_triton
from tests.kernels.sweeps import CPU, KINDS, assert_same, one_sweep, small_problem, start_on

pytestmark = [pytest.mark.slow, needs_triton]


class SameNumbers(TorchKernels):
    """The torch reference, with the Triton backend's random numbers."""

    def stream(self, seed, chains, sweep):
        from nrr_torch.kernels.triton.stream import DeviceStream

        return DeviceStream(seed, chains, sweep, self._device)

    def polya_gamma(self, tilt, rng):
        return rng.polya_gamma(tilt)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sweep_is_the_references_given_the_same_random_numbers(kind):
    """The reference passes Geweke's test, which would take the interpreter too long."""
    problem, reference = small_problem(kind, regions=3), SameNumbers(TRITON_DEVICE)
    start_on(problem, reference, TRITON_DEVICE)
    with open_kernels("triton", TRITON_DEVICE, 1) as kernels:
        model, state = start_on(problem, kernels, TRITON_DEVICE)
        for number in (1, 2, 3) if kind == "default" else (1, 2):
            found = one_sweep(model, kernels, state, number)
            state = one_sweep(model, reference, state, number)
            assert_same(found, state, 1e-4)


@needs_interpreter
def test_the_gpus_small_tiles_give_what_the_interpreters_large_ones_do(monkeypatch):
    case = Case((3, 4, 2, 33, 2, 2), "cpu")
    predictor, rows = case.predictor, case.predictor.coordinates
    # 130 items, five features and two groups of two.
    sums, features = case.tensor(np.exp(case.normal(2, 2, 4, 65))), case.tensor(case.normal(5, 4))
    groups = Groups.numbered(torch.tensor([0, 1, 1, 0]), CPU)

    def results(kernels):
        rng = kernels.stream(0, range(3), 0)
        augmented, total = kernels.augment(predictor, rng), torch.zeros(case.signs.shape)
        return [
            augmented[0],
            rng.normal(100),
            kernels.draw_rows(augmented, predictor, rows, rows[..., 0, 0].exp(), rows, -0.8),
            *kernels.pair_sums(augmented, predictor),
            kernels.score(predictor, total),
            total,
            kernels.sum_groups(sums[0], groups),
            *kernels.collapse(sums, features, groups, sums[0, :, 0]),
        ]

    with open_kernels("triton", CPU, 1) as kernels:
        kernels.observe(torch.tensor(case.signs, dtype=torch.int8))
        large = results(kernels)
        monkeypatch.setattr("nrr_torch.kernels.triton.launch.INTERPRETED", False)
        for found, expected in zip(results(kernels), large, strict=True):
            assert_close(found, dense(expected), 1e-6)
