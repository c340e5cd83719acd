"""A chain that stops being finite is reported where it did, and never reaches the results."""

from dataclasses import dataclass
from functools import partial

import pytest
import torch

import nrr_torch as nrr
from nrr_torch.chains.batch import Chains
from nrr_torch.chains.sampler import ChainState, Sampler
from nrr_torch.kernels.reference import TorchKernels
from tests import small
from tests.models.latent.tiny import spoil
from tests.run import runs


def poison(monkeypatch, update, at, value=torch.nan):
    """One update gives one bad number, in the last chain, at one sweep."""

    def bad(draw, *arguments):
        drawn = draw(*arguments).clone()
        if arguments[-1].number == at:
            drawn[(-1,) * drawn.ndim] = value
        return drawn

    spoil(monkeypatch, "sweep", update, lambda draw: partial(bad, draw))


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize(
    ("model", "update", "at", "block"),
    [
        ("paper", "draw_curves", 7, "curves"),
        ("paper", "draw_shrinkage", 34, "shrinkage"),
        ("calibrated", "draw_factors", 14, "factors"),
    ],
)
def test_the_chain_the_sweep_and_the_block_are_named(
    monkeypatch, backend, model, update, at, block
):
    poison(monkeypatch, update, at)
    with pytest.raises(nrr.NrrError, match=f"Chain 1 .* at sweep {at}, in `{block}`"):
        small.fit(model=model, backend=backend)


def test_a_kept_draw_is_checked_even_if_the_chain_recovers(monkeypatch):
    poison(monkeypatch, "draw_shrinkage", 14, torch.inf)
    with pytest.raises(nrr.NrrError, match="at sweep 14, in `shrinkage`"):
        small.fit()


@runs.quiet
def test_no_checkpoint_holds_the_bad_state(monkeypatch, tmp_path):
    runs.without_reports(monkeypatch)
    with monkeypatch.context() as patch:
        poison(patch, "draw_curves", 7)
        with pytest.raises(nrr.NrrError, match="at sweep 7"):
            small.fit(out=tmp_path, checkpoint_seconds=0)
    assert not (tmp_path / "draws.safetensors").exists()
    runs.assert_same_draws(runs.resume(tmp_path), small.fit())


@dataclass(frozen=True, kw_only=True)
class Place(ChainState):
    height: torch.Tensor


class Falling(Sampler):
    """It builds each state anew, as the marginal sampler does. The last chain fails at sweep 5."""

    def state(self, tensors):
        return Place(**tensors)

    def start(self, rng):
        return Place(height=rng.normal(1))

    def sweep(self, state, rng, number):
        height = state.height + rng.normal(1)
        if number == 5:
            height[-1] = torch.nan
        return Place(height=height), {}

    def draw(self, state):
        return state.tensors()

    def log_likelihood(self, state, total=None):
        return -state.height.square().sum(1)


def test_a_sampler_that_builds_each_state_anew_is_named_at_the_sweep_of_its_fault():
    cpu = torch.device("cpu")
    sampler = Falling(0, cpu)
    sampler.bind(TorchKernels(cpu))
    with pytest.raises(nrr.NrrError, match=r"Chain 4 .* at sweep 5, in `height`"):
        Chains(sampler, range(3, 5)).advance(9)
