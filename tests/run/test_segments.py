"""Chains moved as jobs make the run that one process makes."""

import pytest

import nrr_torch as nrr
from nrr_torch.cluster.pool import ClusterError
from nrr_torch.run import executors, segments
from tests import small
from tests.cluster import inline
from tests.run import runs

pytestmark = [
    pytest.mark.slow,
    runs.quiet,
    pytest.mark.filterwarnings("ignore:The fit was stopped"),
]
# The sums of the fitted edges are added in another order, and travel as float32.
FITTED = 1e-6


@pytest.fixture(autouse=True)
def without_ray(monkeypatch):
    runs.without_reports(monkeypatch)
    monkeypatch.setattr(executors, "open_workers", inline.open_workers)


@pytest.mark.parametrize("most_bytes", [segments.MOST_BYTES, 40_000])
def test_a_run_until_convergence_has_the_same_draws_and_traces(monkeypatch, tmp_path, most_bytes):
    runs.never_converging(monkeypatch)
    monkeypatch.setattr(segments, "MOST_BYTES", most_bytes)
    options = {"chains": 3, "draws": None, "warmup": 90, "thin": 1, "max_sweeps": 104}
    alone = small.fit(out=tmp_path / "alone", **options)
    runs.assert_same_draws(small.fit(out=tmp_path / "ray", ray="local", **options), alone, FITTED)
    first, second = (runs.traces(tmp_path / name) for name in ("ray", "alone"))
    assert [each[:3] for each in first] == [each[:3] for each in second]
    assert [each[3] for each in first] == pytest.approx([each[3] for each in second], 1e-3, 1e-5)


def test_a_numba_run_passes_between_one_process_and_many(tmp_path):
    options = runs.EVERY_TERM | {"given": runs.elaborate(), "chains": 3, "warmup": 0, "thin": 1}
    small.fit(out=tmp_path, callbacks=runs.at_sweep(2, runs.stop), **options)
    stop = runs.at_sweep(3, runs.stop)
    assert runs.resume(tmp_path, ray="local", callbacks=stop).settings.draws == 10
    whole = small.fit(**options)
    runs.assert_same_draws(runs.resume(tmp_path), whole, FITTED)


@pytest.mark.parametrize("options", [{"backend": "torch"}, {"model": "marginal"}], ids=str)
def test_a_torch_run_begun_on_workers_keeps_their_batches_in_one_process(tmp_path, options):
    options = options | {"chains": 3, "warmup": 2, "thin": 1, "ray": "local"}
    small.fit(out=tmp_path, callbacks=runs.at_sweep(3, runs.stop), **options)
    runs.assert_same_draws(runs.resume(tmp_path), small.fit(**options), FITTED)


def test_a_cluster_that_fails_leaves_the_run_saved(monkeypatch, tmp_path):
    def fail(*_):
        raise ClusterError("All gone.")

    with monkeypatch.context() as patch:
        lose = runs.at_sweep(5, lambda: patch.setattr(inline.InlinePool, "result", fail))
        with pytest.raises(nrr.NrrError, match=r"All gone\. The run is saved.*nrr resume"):
            small.fit(out=tmp_path, ray="local", callbacks=lose)
    sweeps = []
    resumed = runs.resume(tmp_path, callbacks=lambda update: sweeps.append(update.sweep))
    runs.assert_same_draws(resumed, small.fit())
    assert sweeps[0] == 9


@pytest.mark.parametrize(("model", "wants_gpu"), [("marginal", False), ("paper", True)])
def test_only_a_latent_model_takes_a_clusters_gpus_unasked(model, wants_gpu, monkeypatch):
    asked = []

    def open_workers(address, settings, jobs, any_device):
        asked.append(any_device)
        return inline.open_workers(address, settings, jobs, any_device)

    monkeypatch.setattr(executors, "open_workers", open_workers)
    small.fit(ray="local", model=model, backend="torch", warmup=1, draws=4)
    assert asked == [wants_gpu]
