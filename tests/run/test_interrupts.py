"""Ctrl-C, SIGTERM and callbacks."""

import json
import os
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.models.latent import model as latent
from nrr_torch.run import driver
from tests import small
from tests.run import runs

pytestmark = [
    pytest.mark.slow,
    runs.posix,
    runs.quiet,
    pytest.mark.filterwarnings("ignore:The fit was stopped"),
]


@pytest.fixture(autouse=True)
def usual_handlers():
    """A process that a script starts in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def no_reports(monkeypatch):
    runs.without_reports(monkeypatch)


def signal_inside(monkeypatch, number, at):
    """The signal arrives in the middle of a sweep, and twice, as from `timeout`."""
    sweep = latent.sweep

    def interrupted(state, step):
        for _ in range(2 * (step.number == at)):
            signal.raise_signal(number)
        return sweep(state, step)

    monkeypatch.setattr(latent, "sweep", interrupted)


def test_ctrl_c_returns_the_draws_so_far_marked_as_incomplete(monkeypatch, tmp_path):
    five = small.fit(draws=5)
    signal_inside(monkeypatch, signal.SIGINT, 21)
    with pytest.warns(nrr.NrrWarning, match="stopped at sweep 21.*incomplete: 5 draws"):
        fit = small.fit()
    assert torch.equal(fit.fitted(), five.fitted())
    assert fit.trends().equals(five.trends())
    summary = fit.summary()
    assert (summary["complete"], summary["converged"]) == (False, False)
    assert summary["stopped_by"] == "interrupt" and "incomplete" in summary["verdict"]
    assert not fit.complete and "incomplete" in repr(fit)
    assert "The run is incomplete" in fit.report(tmp_path).read_text("utf-8")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_the_warm_up_is_raised_once_the_run_is_saved(monkeypatch, tmp_path, no_reports):
    whole, sweeps = small.fit(), []
    signal_inside(monkeypatch, signal.SIGINT, 7)
    with pytest.raises(KeyboardInterrupt):
        small.fit(out=tmp_path)
    with pytest.raises(nrr.NrrError, match=r"no draws yet.*nrr resume"):
        nrr.open_run(tmp_path)
    resumed = runs.resume(tmp_path, callbacks=lambda update: sweeps.append(update.sweep))
    runs.assert_same_draws(resumed, whole)
    assert sweeps[0] == 8


def test_ctrl_c_does_not_wait_for_the_diagnostics(monkeypatch, tmp_path, no_reports):
    runs.never_converging(monkeypatch)
    options = {"draws": None, "warmup": 2, "thin": 1, "max_sweeps": 14}
    whole = small.fit(**options)

    def slow(*_):
        signal.raise_signal(signal.SIGINT)
        pytest.fail("The diagnostics went on")

    with monkeypatch.context() as patch:
        patch.setattr(driver.RunState, "has_converged", slow)
        assert small.fit(out=tmp_path, **options).settings.draws == 4
    runs.assert_same_draws(runs.resume(tmp_path), whole)


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_the_command_saves_and_says_how_to_go_on(
    monkeypatch, tmp_path, capsys, no_reports, number, code
):
    small.fit(out=tmp_path, draws=2)
    whole, handler = small.fit(), signal.getsignal(number)
    with monkeypatch.context() as patch:
        signal_inside(patch, number, 21)
        warnings.filterwarnings("always", "The fit was stopped")
        assert main(["resume", str(tmp_path), "--draws", "12", "--no-progress"]) == code
    assert f"To finish it: nrr resume {tmp_path}" in capsys.readouterr().err
    assert signal.getsignal(number) is handler
    with pytest.warns(nrr.NrrWarning, match="incomplete"):
        assert nrr.open_run(tmp_path).summary()["sweeps"] == 20
    assert main(["resume", str(tmp_path), "--no-progress"]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["complete"]
    runs.assert_same_draws(nrr.open_run(tmp_path), whole)


def test_sigterm_still_ends_a_script_but_only_after_saving(tmp_path, no_reports):
    whole = small.fit()
    terminate = runs.at_sweep(21, lambda: os.kill(os.getpid(), signal.SIGTERM))
    process = runs.forked(lambda: small.fit(out=tmp_path, callbacks=terminate))
    assert runs.status(process) == -signal.SIGTERM
    with pytest.warns(nrr.NrrWarning, match="incomplete"):
        assert nrr.open_run(tmp_path).settings.draws == 5
    runs.assert_same_draws(runs.resume(tmp_path), whole)


def test_an_ignored_signal_stays_ignored(monkeypatch):
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal_inside(monkeypatch, signal.SIGINT, 21)
    assert small.fit().complete


def test_a_fit_runs_in_another_thread(tmp_path, no_reports):
    with ThreadPoolExecutor(1) as pool:
        runs.assert_same_draws(pool.submit(small.fit, out=tmp_path).result(), small.fit())


def test_callbacks_see_each_chains_values_and_may_use_autograd():
    updates = []

    def learn(*_):
        torch.ones(2, requires_grad=True).square().sum().backward()

    fit = small.fit(callbacks=[updates.append, learn], thin=1)
    assert [(x.sweep, x.goal, x.warming_up) for x in updates] == [
        (n, 22, n <= 10) for n in range(1, 23)
    ]
    seen = [list(update.chains["log_likelihood"]) for update in updates[10:]]
    assert seen == fit.to_arviz()["posterior"]["total_log_likelihood"].values.T.tolist()
    assert isinstance(updates[0], nrr.Update) and "rhat/log_likelihood" in updates[-1].overall


def test_a_callbacks_error_is_raised_once_the_run_is_saved(tmp_path, no_reports):
    with pytest.raises(ZeroDivisionError):
        small.fit(out=tmp_path, callbacks=runs.at_sweep(21, lambda: 1 / 0))
    with pytest.warns(nrr.NrrWarning, match="incomplete"):
        assert nrr.open_run(tmp_path).settings.draws == 5


@pytest.mark.parametrize("options", [{"callbacks": ["print"]}, {"writer": "logs"}], ids=str)
def test_a_listener_that_cannot_be_called_is_refused_before_anything_is_written(tmp_path, options):
    with pytest.raises(nrr.NrrError, match=f"{next(iter(options))} must be"):
        small.fit(out=tmp_path / "run", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere, workers are not forked")
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_a_dataloader_with_workers_runs_after_a_fit(tmp_path, no_reports):
    small.fit(out=tmp_path, threads=2)
    loader = torch.utils.data.DataLoader(
        torch.arange(8.0), batch_size=2, num_workers=2, timeout=60, multiprocessing_context="fork"
    )
    assert torch.cat(list(loader)).tolist() == list(range(8))
