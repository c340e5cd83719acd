"""Real processes, killed without warning. The same fit, left alone, gives what is expected."""

import itertools
import os
import shutil
import signal
import sys
import time
import warnings

import pytest

import nrr_torch as nrr
from nrr_torch.results.results import analysis_of
from tests import small
from tests.run import runs

pytestmark = [pytest.mark.slow, runs.posix, runs.quiet]

# A checkpoint makes five changes to files, so these steps fall on each in turn. 1 tries them all.
STEP = int(os.environ.get("NRR_KILL_STEP", "9"))
# It thins its draws once, and saves after every sweep.
ADAPTIVE = {"draws": None, "warmup": 2, "thin": 1, "max_sweeps": 14, "checkpoint_seconds": 0}


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    runs.without_reports(monkeypatch)
    runs.never_converging(monkeypatch)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def killed_at_change(number, folder, work):
    """Whether a process came to make so many changes in the folder, and died before the last."""

    def child():
        count = itertools.count(1)

        def watch(event, arguments):
            writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
            changes = writes or event in ("os.rename", "os.remove", "os.mkdir")
            if changes and str(arguments[0]).startswith(str(folder)) and next(count) == number:
                die()

        sys.addaudithook(watch)
        work()

    code = runs.status(runs.forked(child))
    assert code in (0, -signal.SIGKILL)
    return code != 0


def finish(folder, **options):
    """As a user would: resume, or fit again if told that the run had not begun."""
    try:
        return runs.resume(folder, checkpoint_seconds=options.get("checkpoint_seconds"))
    except nrr.NrrError as error:
        assert "holds no run" in str(error) or "same fit command" in str(error)
        assert not (folder / "checkpoints").exists()
        return small.fit(out=folder, **options)


def assert_same_run(folder, expected):
    runs.assert_same_draws(nrr.open_run(folder), nrr.open_run(expected))
    assert runs.traces(folder) == runs.traces(expected)
    assert (folder / "edges.csv").read_bytes() == (expected / "edges.csv").read_bytes()
    assert {path.name for path in folder.iterdir()} == {path.name for path in expected.iterdir()}
    assert len(list((folder / "checkpoints").iterdir())) == 1


def test_a_run_killed_at_changes_to_its_files_from_first_to_last_resumes_exactly(tmp_path):
    small.fit(out=tmp_path / "whole", **ADAPTIVE)
    for number in itertools.count(1, STEP):
        run = tmp_path / f"run-{number}"
        if not killed_at_change(number, run, lambda run=run: small.fit(out=run, **ADAPTIVE)):
            break
        finish(run, **ADAPTIVE | {"checkpoint_seconds": None})
        assert_same_run(run, tmp_path / "whole")
    assert number > 90


def test_an_extension_killed_anywhere_loses_nothing_of_the_finished_run(tmp_path):
    short = {"warmup": 2, "thin": 1, "model": "calibrated"}
    small.fit(out=tmp_path / "whole", draws=7, **short)
    first = small.fit(out=tmp_path / "first", draws=5, **short)
    for number in itertools.count(1, STEP):
        run = shutil.copytree(tmp_path / "first", tmp_path / f"run-{number}")
        if not killed_at_change(number, run, lambda run=run: runs.resume(run, draws=7)):
            break
        with warnings.catch_warnings(action="ignore", category=nrr.NrrWarning):
            kept = analysis_of(nrr.open_run(run)).posterior.record.draws["shared"]
        assert kept[:, :5].equal(analysis_of(first).posterior.record.draws["shared"])
        runs.resume(run, draws=7)
        runs.assert_same_draws(nrr.open_run(run), nrr.open_run(tmp_path / "whole"))
    assert number > 20


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_run_killed_again_and_again_at_arbitrary_moments_resumes_exactly(tmp_path, backend):
    options = {"model": "calibrated", "backend": backend, "holdout": 0.2, "warmup": 9, "draws": 8}
    small.fit(out=tmp_path / "whole", **options)
    run = tmp_path / "run"
    first = runs.forked(lambda: small.fit(out=run, callbacks=runs.at_sweep(1, die), **options))
    assert runs.status(first) == -signal.SIGKILL
    for turn in range(8):
        ready, tell = os.pipe()
        told = {"callbacks": lambda _, tell=tell: os.write(tell, b"."), "checkpoint_seconds": 0}
        process = runs.forked(lambda told=told: runs.resume(run, **told))
        os.close(tell)
        os.read(ready, 1)
        time.sleep(turn * 0.006)
        process.kill()
        assert runs.status(process) in (0, -signal.SIGKILL)
        os.close(ready)
    runs.resume(run)
    assert_same_run(run, tmp_path / "whole")


@pytest.mark.parametrize("fatal", [True, False], ids=["killed", "refused"])
@pytest.mark.parametrize("limit", [9_000, 26_000, 100_000])
def test_a_write_that_is_cut_short_leaves_the_last_checkpoint_usable(tmp_path, limit, fatal):
    """The system lets no file pass the limit: it kills the writer, or fails it like a full disk."""
    import resource

    run = tmp_path / "run"

    def child():
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL if fatal else signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        cap = runs.at_sweep(3, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
        with pytest.raises(nrr.NrrError, match=r"too large.*Free some space.*nrr resume"):
            small.fit(out=run, checkpoint_seconds=0, callbacks=cap)

    small.fit(out=tmp_path / "whole")
    assert runs.status(runs.forked(child)) == (-signal.SIGXFSZ if fatal else 0)
    sweeps = []
    runs.resume(run, callbacks=lambda update: sweeps.append(update.sweep))
    assert sweeps[0] >= 3
    assert_same_run(run, tmp_path / "whole")


def test_a_second_process_is_refused_until_the_first_dies_even_if_its_child_lives(tmp_path):
    (ready, tell), (wait, release) = os.pipe(), os.pipe()

    def linger():
        # As a DataLoader's worker would, this child outlives the fit.
        if not os.fork():
            os.write(tell, b".")
        os.close(release)
        os.read(wait, 1)
        os._exit(0)

    whole = small.fit()
    first = runs.forked(lambda: small.fit(out=tmp_path, callbacks=runs.at_sweep(5, linger)))
    try:
        os.close(tell)
        assert os.read(ready, 1)
        before = small.contents(tmp_path)
        for second in (runs.resume, lambda out: small.fit(out=out, overwrite=True)):
            with pytest.raises(nrr.NrrError, match="Another process"):
                second(tmp_path)
        with pytest.raises(nrr.NrrError, match=r"already holds a run.*nrr resume"):
            small.fit(out=tmp_path)
        assert small.contents(tmp_path) == before
        first.kill()
        first.join()
        runs.assert_same_draws(runs.resume(tmp_path), whole)
    finally:
        for end in (release, wait, ready):
            os.close(end)
