import re
import sys

import pytest

from nrr_torch.cli import doctor, main
from nrr_torch.kernels import choose
from nrr_torch.kernels.numba.backend import NumbaKernels
from nrr_torch.models.marginal.sampler import MarginalSampler

SMALL = ["doctor", "--device", "cpu", "--subjects", "6", "--regions", "5", "--chains", "2"]


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(doctor, "_SECONDS", 0)
    monkeypatch.setattr(choose, "usable_cores", lambda: 1)


def test_each_cpu_backend_is_checked_and_timed(capsys):
    assert main(SMALL) == 0
    out = capsys.readouterr().out
    passed = re.findall(r"(\w+) +self-check passed, [\d.,]+ ms a sweep", out)
    assert passed == ["numba", "torch"]
    assert "2 chains, 6 subjects, 5 regions" in out and "Use numba." in out
    assert "The marginal model found a planted effect" in out


def test_a_marginal_model_that_is_wrong_fails(capsys, monkeypatch):
    def forgetful(self, state):
        return {"effect": state.effect.roll(1, 2).half(), "level": state.level}

    monkeypatch.setattr(MarginalSampler, "draw", forgetful)
    assert main(SMALL) == 1
    assert "The marginal model FAILED to find a planted effect" in capsys.readouterr().out


def test_a_wrong_kernel_is_named_and_the_status_is_1(capsys, monkeypatch):
    right = NumbaKernels.score
    monkeypatch.setattr(NumbaKernels, "score", lambda *given: right(*given) * 1.001)
    assert main(SMALL) == 1
    out = capsys.readouterr().out
    assert re.search("numba +FAILED its self-check: score differs", out) and "Use torch." in out


def test_a_backend_that_cannot_start_does_not_stop_the_others(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "nrr_torch.kernels.numba.backend", None)
    assert main(SMALL) == 1
    out = capsys.readouterr().out
    assert "pip install -U numba" in out and re.search("torch +self-check passed", out)


def test_a_device_that_is_not_there_is_bad_input(capsys):
    assert main(["doctor", "--device", "cuda:99"]) == 2
    assert "--device cpu" in capsys.readouterr().err
