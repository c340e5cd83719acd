"""The check that stands between a user's GPU and their results."""

import sys
from types import SimpleNamespace

import pytest
import torch

from nrr_torch import NrrError, NrrWarning
from nrr_torch.kernels import choose
from nrr_torch.kernels.choose import choose_backend, open_kernels, triton_fault
from nrr_torch.kernels.reference import TorchKernels, TorchStream
from nrr_torch.kernels.self_check import find_fault
from tests.kernels.devices import needs_interpreter
from tests.kernels.sweeps import DEFAULT_RANKS

CPU, CUDA = torch.device("cpu"), torch.device("cuda")
KERNELS = ["draw_rows", "pair_sums", "cell_sums", "score", "score_scaled", "score_shifted"]
KERNELS += [
    "impute",
    "weigh",
    "sum_groups",
    "collapse",
    "draw_indicators",
    "draw_gaussian",
    "whiten",
]
KERNELS += ["matmul", "draw_blocks", "draw_rotated", "score_translated", "score_pairs"]


def spoiled(name, spoil):
    def method(*given):
        result = getattr(TorchKernels, name)(*given)
        if name == "weigh":
            return tuple(map(spoil, result))
        return (*result[:-1], spoil(result[-1])) if isinstance(result, tuple) else spoil(result)

    return type("Spoiled", (TorchKernels,), {name: method})(CPU)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["torch", pytest.param("triton", marks=needs_interpreter)])
def test_right_kernels_pass_and_leave_torchs_generator_alone(backend):
    before = torch.get_rng_state()
    with open_kernels(backend, CPU, 1) as kernels:
        assert find_fault(kernels, CPU) is None
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.001, torch.nan])
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_that_is_off_by_a_thousandth_is_named(name, factor):
    assert find_fault(spoiled(name, lambda x: x * factor), CPU).startswith(f"{name} differs")


@pytest.mark.parametrize(
    "only",
    [
        lambda predictor: predictor.grouped and not predictor.noise,
        lambda predictor: predictor.noise and not predictor.grouped,
        lambda predictor: predictor.directed,
        *(
            lambda predictor, rank=rank: predictor.coordinates.shape[2] == rank
            for rank in DEFAULT_RANKS
        ),
    ],
)
def test_a_fault_that_only_one_kind_of_fit_would_meet_is_caught(only):
    class Partial(TorchKernels):
        name = "triton"

        def draw_rows(self, augmented, predictor, *rest):
            return super().draw_rows(augmented, predictor, *rest) * (
                1.001 if only(predictor) else 1
            )

    assert find_fault(Partial(CPU), CPU).startswith("draw_rows differs")


def test_a_wrong_sum_of_expected_edges_is_caught():
    class Forgetful(TorchKernels):
        def score(self, predictor, total=None):
            return super().score(predictor, None if predictor.noise else total)

    assert "expected edges differs" in find_fault(Forgetful(CPU), CPU)


@pytest.mark.parametrize("spoil", [torch.square, lambda x: x * 0 + 0.5])
def test_counts_that_are_imputed_wrongly_within_their_intervals_are_caught(spoil):
    class Lopsided(TorchKernels):
        def impute(self, predictor, rng):
            uniform = rng.uniform
            return super().impute(predictor, SimpleNamespace(uniform=lambda *x: spoil(uniform(*x))))

    assert "draws for counts" in find_fault(Lopsided(CPU), CPU)


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda x: x * 1.1, "do not follow the Polya-Gamma law"),
        (lambda x: x.flip(0), "do not follow the Polya-Gamma law"),
        (lambda x: x * torch.nan, "is not observed has a weight"),
    ],
    ids=["too large", "another chain's", "NaN"],
)
def test_wrong_polya_gamma_variables_are_caught(spoil, fault):
    assert fault in find_fault(spoiled("polya_gamma", spoil), CPU)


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
