"""On a real Ray, which the package starts on loopback."""

import os
import signal
import socket
import sys
import warnings
from contextlib import ExitStack, closing
from functools import partial

import pytest

import nrr_torch as nrr
from nrr_torch.cluster import connection
from nrr_torch.cluster.pool import Pool
from nrr_torch.errors import check_choice
from nrr_torch.validation.jobs import Commentary
from tests import small
from tests.cluster import inline
from tests.run import runs

ray = pytest.importorskip("ray")
psutil = pytest.importorskip("psutil")
pytestmark = [pytest.mark.slow, runs.posix, runs.quiet]


def process_state():
    variables = {k: v for k, v in os.environ.items() if k != "PYTEST_CURRENT_TEST"}
    return signal.getsignal(signal.SIGTERM), sys.excepthook, variables


@pytest.fixture(scope="module", autouse=True)
def cluster(tmp_path_factory):
    """One for all the tests, since it takes seconds to start. Gives its processes."""
    others = psutil.Process().children(recursive=True)
    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        # Ray keeps a token in the home folder.
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        patch.setattr(connection, "usable_cores", lambda: 2)
        patch.setattr("torch.cuda.device_count", lambda: 0)
        before = process_state()
        stack.enter_context(connection.connect("local"))
        assert process_state() == before
        yield lambda: [x for x in psutil.Process().children(recursive=True) if x not in others]
    assert not ray.is_initialized()


def title(process):
    try:
        return " ".join(process.cmdline())
    except psutil.Error:
        return ""


def test_it_listens_on_loopback_alone_and_has_no_server_that_could_report(cluster):
    servers = [x for x in cluster() if x.name() in ("gcs_server", "raylet")]
    sockets = [each for process in servers for each in process.net_connections()]
    hosts = {end.ip for each in sockets for end in (each.laddr, each.raddr) if end}
    assert len(servers) == 2 and hosts and hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert all(x.environ()["RAY_USAGE_STATS_ENABLED"] == "0" for x in servers)
    assert not any("dashboard/dashboard.py" in title(x) for x in cluster())


def worker_killer(cluster, killed):
    def kill():
        killed.append(next(x for x in cluster() if title(x).startswith("ray::_Worker")))
        killed[0].kill()

    return kill


def test_a_fit_that_loses_a_worker_has_the_draws_of_one_process(cluster, tmp_path, monkeypatch):
    runs.without_reports(monkeypatch)
    options, killed = runs.EVERY_TERM | {"given": runs.elaborate(), "chains": 3}, []
    alone = small.fit(**options)
    callback = runs.at_sweep(12, worker_killer(cluster, killed))
    small.fit(ray="local", out=tmp_path, callbacks=callback, checkpoint_seconds=0, **options)
    assert len(killed) == 1
    runs.assert_same_draws(nrr.open_run(tmp_path), alone, fitted=1e-6)
    assert [x[1] for x in runs.traces(tmp_path) if x[::2] == ("chain-2", "tau/1")] == [
        *range(1, 35)
    ]


def test_a_validation_that_loses_a_worker_has_the_tables_of_one_process(cluster, monkeypatch):
    options = small.SHORT | runs.EVERY_TERM | {"splits": 2, "shuffles": 2, "progress": False}
    alone, killed, lost = nrr.validate(runs.elaborate(), **options), [], []
    kill, replace = worker_killer(cluster, killed), Pool._replace
    # When the first result is told of, both workers have gone on to later jobs.
    monkeypatch.setattr(
        Commentary, "say", lambda _, line: ", split 1" in line and not killed and kill()
    )
    monkeypatch.setattr(Pool, "_replace", lambda *given: (lost.append(given[2]), replace(*given)))
    on_ray = nrr.validate(runs.elaborate(), ray="local", **options)
    assert len(killed) == len(lost) == 1 and lost[0].done
    inline.assert_same_validation(on_ray, alone)


def test_a_jobs_warning_and_error_reach_the_caller_and_endless_deaths_end():
    with closing(Pool(ray, 1, {"num_cpus": 1}, 1)) as pool:
        with pytest.warns(nrr.NrrWarning, match="Mind this"):
            pool.result(pool.submit(partial(warnings.warn, "Mind this", nrr.NrrWarning)))
        with pytest.raises(nrr.NrrError, match=r"died 4 times in a row.*enough memory"):
            pool.result(pool.submit(partial(os._exit, 1)))
    with closing(Pool(ray, 1, {"num_cpus": 1}, 1)) as pool:
        job = pool.submit(partial(check_choice, "colour", "rde", ["red"]))
        with pytest.raises(nrr.NrrError, match=r"^There is no colour 'rde'"):
            pool.result(job)


def test_another_address_than_that_of_the_callers_session_is_refused():
    with socket.socket() as other:
        other.bind(("127.0.0.1", 0))
        with pytest.raises(nrr.NrrError, match=r"already connected.*ray='auto'"):
            small.fit(ray=f"127.0.0.1:{other.getsockname()[1]}")
