"""A validation whose fits are jobs."""

import numpy as np
import pytest

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.run import available_memory
from nrr_torch.validation import jobs
from tests import small
from tests.cluster import inline

SHORT = small.SHORT | {"progress": False}


@pytest.fixture(autouse=True)
def events(monkeypatch):
    """What is asked of the pool, in order."""
    seen = []
    monkeypatch.setattr(jobs, "open_workers", inline.open_workers)
    monkeypatch.setattr(jobs, "_BASELINE_LENGTH", {"warmup": 5, "draws": 10})
    for name in ("submit", "result"):
        method = getattr(inline.InlinePool, name)
        monkeypatch.setattr(
            inline.InlinePool, name, lambda *a, x=name, f=method: (seen.append(x), f(*a))[1]
        )
    return seen


@pytest.mark.slow
def test_a_search_of_ranks_gives_the_tables_of_one_process():
    options = SHORT | {"ranks": [2, 5], "splits": 2, "shuffles": 1, "seed": 3}
    found = nrr.validate(small.cohort(), ray="local", **options)
    inline.assert_same_validation(found, nrr.validate(small.cohort(), **options))


def test_the_command_queues_every_split_and_shuffle_before_it_waits(tmp_path, capsys, events):
    np.savez(tmp_path / "study.npz", networks=small.networks(), age=small.ages())
    flags = "--model paper --warmup 2 --draws 4 --splits 2 --shuffles 2 --ray local"
    assert main(["validate", str(tmp_path / "study.npz"), *flags.split()]) == 0
    assert "2 Ray worker(s)" in capsys.readouterr().err
    # Two schemes of two splits, for the model and its rivals; the real trait and two shuffles.
    assert events[-22:] == ["submit"] * 11 + ["result"] * 11


def test_workers_that_would_not_fit_in_memory_together_are_refused(monkeypatch, events):
    """The estimate for so small a fit is a little over 128 MiB."""
    monkeypatch.setattr(available_memory, "on_host", lambda: 200 * 2**20)
    with pytest.raises(nrr.NrrError, match=r"each worker, but 100 MiB is free.*raise threads"):
        nrr.validate(small.cohort(), ray="local", **SHORT)
