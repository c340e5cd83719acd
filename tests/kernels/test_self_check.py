"""The check that stands between a user's GPU and their results."""

import sys
from dataclasses import replace

import pytest
import torch

from nrr_torch import NrrError, NrrWarning
from nrr_torch.kernels import choose
from nrr_torch.kernels.choose import choose_backend, open_kernels, triton_fault
from nrr_torch.kernels.reference import TorchKernels, TorchStream
from nrr_torch.kernels.self_check import find_fault
from tests.kernels.devices import needs_interpreter

CPU, CUDA = torch.device("cpu"), torch.device("cuda")
KERNELS = ["draw_rows", "pair_sums", "cell_sums", "score", "score_scaled", "score_shifted"]
KERNELS += ["flip_switches", "draw_gaussian"]


def spoiled(name, spoil):
    def method(*given):
        result = getattr(TorchKernels, name)(*given)
        return (*result[:-1], spoil(result[-1])) if isinstance(result, tuple) else spoil(result)

    return type("Spoiled", (TorchKernels,), {name: method})(CPU)


@pytest.mark.parametrize("backend", ["torch", pytest.param("triton", marks=needs_interpreter)])
def test_right_kernels_pass_and_leave_torchs_generator_alone(backend):
    before = torch.get_rng_state()
    with open_kernels(backend, CPU, 1) as kernels:
        assert find_fault(kernels, CPU) is None
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("factor", [1.001, torch.nan])
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_that_is_off_by_a_thousandth_is_named(name, factor):
    assert find_fault(spoiled(name, lambda x: x * factor), CPU).startswith(f"{name} differs")


def test_a_fault_that_only_groups_show_is_caught():
    class Ungrouped(TorchKernels):
        def draw_rows(self, augmented, link, *rest):
            return super().draw_rows(augmented, replace(link, grouped=None), *rest)

    assert find_fault(Ungrouped(CPU), CPU).startswith("draw_rows differs")


@pytest.mark.parametrize(
    "spoil",
    [lambda x: x * 1.1, lambda x: x.flip(0), lambda x: x * torch.nan],
    ids=["too large", "another chain's", "NaN"],
)
def test_wrong_weights_are_caught(spoil):
    assert "weight" in find_fault(spoiled("polya_gamma", spoil), CPU)


@pytest.mark.parametrize("spoil", [lambda x: x * 0.9, lambda x: x[:1].expand_as(x)])
@pytest.mark.parametrize("law", ["normal", "uniform", "gamma"])
def test_draws_that_are_too_small_or_shared_by_chains_are_caught(monkeypatch, law, spoil):
    right = getattr(TorchStream, law)
    monkeypatch.setattr(TorchStream, law, lambda *given: spoil(right(*given)))
    assert f"the {law} draws" in find_fault(TorchKernels(CPU), CPU)


@pytest.fixture
def gpu_with(monkeypatch):
    """Stand some kernels on the CPU in for Triton's on a GPU, and count the checks."""
    checks = []

    def install(kernels):
        monkeypatch.setattr(choose, "_triton_kernels", lambda device: kernels)
        monkeypatch.setattr(
            choose, "find_fault", lambda k, d: checks.append(d) or find_fault(k, CPU)
        )
        return checks

    triton_fault.cache_clear()
    yield install
    triton_fault.cache_clear()


def test_auto_takes_triton_on_a_gpu_and_checks_each_gpu_once(gpu_with):
    checks, second = gpu_with(TorchKernels(CPU)), torch.device("cuda:1")
    for device in (CUDA, second, CUDA):
        assert choose_backend("auto", device) == choose_backend("triton", device) == "triton"
    assert checks == [CUDA, second]


def crash(_):
    raise RuntimeError("at 3:4:\n" + "source\n" * 99 + "ptxas failed")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(torch.neg, "draw_rows differs"), (crash, "RuntimeError: at 3:4: ... ptxas failed")],
)
def test_kernels_that_differ_or_fail_give_way_to_torch_unless_named(gpu_with, spoil, cause):
    gpu_with(spoiled("draw_rows", spoil))
    with pytest.warns(NrrWarning, match=f"self-check on cuda .{cause}.*slower torch backend"):
        assert choose_backend("auto", CUDA) == "torch"
    with pytest.raises(NrrError, match=f"{cause}.*Use backend torch"):
        choose_backend("triton", CUDA)


def test_without_triton_the_warning_says_how_to_install_it(gpu_with, monkeypatch):
    monkeypatch.delitem(sys.modules, "nrr_torch.kernels.triton.backend", raising=False)
    monkeypatch.setitem(sys.modules, "triton", None)
    with pytest.warns(NrrWarning, match="pip install triton"):
        assert choose_backend("auto", CUDA) == "torch"
