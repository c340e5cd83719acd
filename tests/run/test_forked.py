"""Chains that are moved by forked processes."""

import os
import signal
import sys
import time
from contextlib import suppress

import pandas as pd
import pytest

import nrr_torch as nrr
from nrr_torch.cluster.forked import Forked
from nrr_torch.results.results import analysis_of
from nrr_torch.run import executors, segments
from nrr_torch.run.store.lock import locked
from tests import small
from tests.run import runs

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks"),
    pytest.mark.filterwarnings("ignore:NOT CONVERGED"),
]
OPTIONS = {"model": "calibrated", "chains": 4, "warmup": 10, "draws": 9, "thin": 2, "threads": 2}


def fit(**options):
    return nrr.fit(small.cohort(), "age", **{"progress": False} | OPTIONS | options)


@pytest.fixture
def pools(monkeypatch):
    """The pools that have been started, with even a small cohort worth forking for."""
    started, share = [], Forked.share
    monkeypatch.setattr(executors, "_WORTH_FORKING", 0)
    monkeypatch.setattr(Forked, "share", lambda self, x: started.append(self) or share(self, x))
    runs.without_reports(monkeypatch)
    return started


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def assert_all_ended(pools):
    for process in (x for pool in pools for x in pool._workers.values()):
        with pytest.raises(ProcessLookupError):
            os.kill(process, 0)


def test_the_draws_and_traces_are_those_of_one_thread(pools, tmp_path):
    alone = fit(threads=1, out=tmp_path / "alone")
    assert not pools
    runs.assert_same_draws(first := fit(out=tmp_path / "forked"), alone, fitted=1e-6)
    assert [pool.size for pool in pools] == [2, 1]
    assert runs.traces(tmp_path / "forked") == runs.traces(tmp_path / "alone")
    # Shorter segments change nothing, not even the fitted edges' rounding.
    runs.assert_same_draws(fit(out=tmp_path / "short", checkpoint_seconds=0), first)
    assert_all_ended(pools)


def test_a_callback_keeps_the_chains_in_this_process(pools):
    with pytest.warns(nrr.NrrWarning, match="stopped at sweep 15,"):
        fit(callbacks=runs.at_sweep(15, runs.stop))
    assert not pools


def test_a_machine_that_refuses_a_process_fits_all_the_same(pools, monkeypatch, tmp_path):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    runs.assert_same_draws(fit(out=tmp_path), fit(threads=1))
    assert pools


def after_sweep(sweep, act, monkeypatch):
    """Do something in a worker, at the start of its first segment past a sweep."""
    plan = segments.InTurns.advance

    def advance(self, *given):
        if self.sweeps >= sweep:
            act()
        return plan(self, *given)

    monkeypatch.setattr(segments.InTurns, "advance", advance)


def test_a_worker_that_dies_leaves_the_run_saved(pools, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        after_sweep(14, die, patch)
        with pytest.raises(nrr.NrrError, match=r"has died.*The run is saved"):
            fit(out=tmp_path, checkpoint_seconds=0)
    assert_all_ended(pools)
    runs.assert_same_draws(runs.resume(tmp_path, threads=2), fit(threads=1), fitted=1e-6)


def test_ctrl_c_does_not_wait_for_the_workers(pools, monkeypatch, tmp_path, request):
    # A process that a script starts in the background inherits an ignored SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupt():
        # A terminal signals every process of the command. One worker speaks for both.
        os.kill(os.getpid(), signal.SIGINT)
        os.close(os.open(tmp_path / "sent", os.O_CREAT | os.O_EXCL))
        os.kill(os.getppid(), signal.SIGINT)

    def stall():
        with suppress(FileExistsError):
            interrupt()
        time.sleep(60)

    after_sweep(14, stall, monkeypatch)
    with pytest.warns(nrr.NrrWarning, match="stopped at sweep 14,"):
        assert not fit(out=tmp_path / "run", checkpoint_seconds=0).complete
    assert_all_ended(pools)


def test_workers_let_go_of_the_run_when_their_parent_is_killed(pools, monkeypatch, tmp_path):
    def kill():
        if os.getppid() == int((tmp_path / "parent").read_text()):
            os.kill(os.getppid(), signal.SIGKILL)

    def work():
        (tmp_path / "parent").write_text(str(os.getpid()))
        fit(out=tmp_path / "run", checkpoint_seconds=0)

    after_sweep(14, kill, monkeypatch)
    assert runs.status(runs.forked(work)) == -signal.SIGKILL
    for _ in range(600):
        with suppress(nrr.NrrError), locked(tmp_path / "run"):
            return
        time.sleep(0.1)
    pytest.fail("The run is still locked.")


@pytest.mark.parametrize("dies", [False, True])
def test_the_reports_checks_are_the_same_wherever_they_are_made(pools, monkeypatch, tmp_path, dies):
    def report(self, folder):
        found.append(analysis_of(self).tables.brief_checks)
        made_here.append("checks" in vars(analysis_of(self).tables))

    found, made_here = [], []
    if dies:
        monkeypatch.setattr(executors, "_brief_checks", die)
    monkeypatch.setattr(nrr.Fit, "report", report)
    pd.testing.assert_frame_equal(fit(out=tmp_path).checks(), found[0])
    assert made_here == [dies]
