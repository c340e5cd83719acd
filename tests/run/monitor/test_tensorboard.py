import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import SummaryWriter

import nrr_torch as nrr
from nrr_torch.results.results import analysis_of
from nrr_torch.run.monitor.tensorboard import tensorboard_log
from tests import small
from tests.run import runs

pytestmark = pytest.mark.slow

# So short a run is logged at every sweep, and each of these is a draw.
EVERY_SWEEP = {"warmup": 10, "draws": 20, "thin": 1}


def read(run, chain):
    """Each tag's value at each sweep, by TensorBoard's own reader."""
    events = EventAccumulator(str(run / "tensorboard" / f"chain-{chain}")).Reload()
    return {
        tag: {event.step: event.value for event in events.Scalars(tag)}
        for tag in events.Tags()["scalars"]
    }


@pytest.fixture(scope="module", autouse=True)
def no_reports():
    with pytest.MonkeyPatch.context() as patch:
        runs.without_reports(patch)
        yield


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    run = tmp_path_factory.mktemp("logged")
    fit = small.fit(out=run, holdout=0.3, **EVERY_SWEEP)
    return fit, [read(run, chain) for chain in range(2)]


def test_every_chain_has_the_same_tags_so_that_they_overlay(logged):
    first, second = logged[1]
    assert first.keys() == second.keys()
    assert first.keys() >= {"log_likelihood", "auc/training", "auc/held_out", "sweeps_per_second"}
    assert {tag.split("/")[0] for tag in first} >= {"tau", "probability", "effect", "rhat", "ess"}
    assert list(first["log_likelihood"]) == list(range(1, 31))
    assert first["tau/1"] != second["tau/1"]


@pytest.fixture
def marginal(tmp_path):
    fit = small.fit(out=tmp_path, model="marginal", **EVERY_SWEEP)
    return fit, [read(tmp_path, chain) for chain in range(2)]


@pytest.mark.parametrize("run", ["logged", "marginal"])
def test_each_chains_traces_are_its_own_draws(run, request):
    fit, chains = request.getfixturevalue(run)
    posterior = fit.to_arviz()["posterior"]
    ends = list(zip(fit.trends()["source_name"], fit.trends()["target_name"], strict=True))
    for chain, tags in enumerate(chains):
        traces = {tag: list(values.values())[10:] for tag, values in tags.items()}
        expected = posterior["total_log_likelihood"][chain]
        np.testing.assert_allclose(traces["log_likelihood"], expected, rtol=1e-6)
        effects = [tag for tag in tags if tag.startswith("effect/")]
        assert len(effects) == 4
        for tag in effects:
            pair = ends.index(tuple(end.split(".")[1] for end in tag.split("--")))
            np.testing.assert_allclose(
                traces[tag], posterior["edge_effect"][chain, :, pair], 0, 1e-5
            )


def test_the_last_diagnostics_are_the_fits(logged):
    row, tags = logged[0].diagnostics().table.iloc[0], logged[1][0]
    assert row["kind"] == "log-likelihood"
    assert tags["rhat/log_likelihood"][30] == pytest.approx(row["rhat"], rel=1e-5)
    assert tags["ess/log_likelihood"][30] == pytest.approx(row["ess"], rel=1e-5)


def test_a_lone_chains_last_held_out_auc_is_the_fits(tmp_path):
    fit = small.fit(out=tmp_path, holdout=0.3, chains=1, **EVERY_SWEEP)
    assert read(tmp_path, 0)["auc/held_out"][30] == pytest.approx(fit.summary()["held_out_auc"])


def test_traces_can_be_read_while_the_fit_runs(tmp_path):
    seen = {}

    def look(update):
        if update.sweep == 5:
            seen.update(read(tmp_path, 1)["log_likelihood"])

    small.fit(out=tmp_path, callbacks=look, **EVERY_SWEEP)
    assert list(seen) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("torn", [b"", b"\x40\0\0"], ids=["whole", "cut short"])
def test_a_tensorboard_that_is_open_follows_a_run_that_goes_back_to_its_checkpoint(tmp_path, torn):
    def sweep(first, last, value):
        with tensorboard_log(tmp_path, 1, first - 1) as log:
            for number in range(first, last + 1):
                log(nrr.Update(number, 9, False, {"x": (value,)}, {}))

    def shown(reader):
        return [(x.step, x.tensor_proto.float_val[0]) for x in reader.Reload().Tensors("x")]

    sweep(1, 8, 1.0)
    (path,) = (logs := tmp_path / "chain-0").iterdir()
    path.write_bytes(before := path.read_bytes() + torn)
    watching, later = (plugin_event_accumulator.EventAccumulator(str(logs)) for _ in range(2))
    assert len(shown(watching)) == 8
    sweep(3, 4, 2.0)
    assert shown(watching) == shown(later) == [(1, 1.0), (2, 1.0), (3, 2.0), (4, 2.0)]
    assert path.read_bytes() == before


def test_logging_does_not_change_the_draws(logged):
    assert torch.equal(small.fit(holdout=0.3, **EVERY_SWEEP).fitted(), logged[0].fitted())


def test_a_fit_outlives_its_traces(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("Disk quota exceeded")

    monkeypatch.setattr(RecordWriter, "write", fail)
    with pytest.warns(nrr.NrrWarning, match="quota.*goes on without traces") as caught:
        fit = small.fit(out=tmp_path)
    assert sum("traces" in str(each.message) for each in caught) == 1
    assert torch.equal(nrr.open_run(tmp_path).fitted(), fit.fitted())


def test_the_callers_writer_gets_the_same_traces_and_stays_open(logged, tmp_path):
    with SummaryWriter(str(tmp_path / "tensorboard" / "chain-mine")) as writer:
        small.fit(writer=writer, holdout=0.3, **EVERY_SWEEP)
        assert writer.file_writer is not None
        mine = read(tmp_path, "mine")
    for chain, tags in enumerate(logged[1]):
        for tag in ("log_likelihood", "tau/1", "auc/held_out"):
            assert mine[f"{tag}/chain-{chain}"] == tags[tag]
    assert mine["rhat/log_likelihood"] == logged[1][0]["rhat/log_likelihood"]


def acceptance(model, family="binary", **options):
    """The rates [chains] at each sweep, and the fit."""
    rates = {}
    traits = {"age": small.ages(), "kin": np.arange(small.SUBJECTS) // 3}

    def note(update):
        rates[update.sweep] = {
            tag.removeprefix("acceptance/"): each
            for tag, each in update.chains.items()
            if tag.startswith("acceptance/")
        }

    cohort = nrr.Cohort(small.networks(), traits, family=family)
    options = {"trait": "age", "model": model, "backend": "torch", **EVERY_SWEEP, **options}
    return rates, small.fit(cohort, callbacks=note, **options)


@pytest.mark.parametrize(
    ("model", "family", "group", "moves"),
    [
        ("paper", "binary", None, {"intercepts"}),
        ("paper", "continuous", None, set()),
        ("calibrated", "count", None, {"intercepts"}),
        ("calibrated", "binary", "kin", {"intercepts", "rescaling", "group_rescaling"}),
    ],
)
def test_each_metropolis_move_has_an_acceptance_rate(model, family, group, moves):
    last = acceptance(model, family, group=group)[0][30]
    assert set(last) == moves
    assert all(0 < rate <= 1 for each in last.values() for rate in each)


def test_an_acceptance_rate_is_the_share_of_intercepts_that_moved_since_the_warm_up(logged):
    """With groups, nothing else moves them in the sweeps in which that step is made."""
    rates, fit = acceptance("calibrated", group="kin")
    draws = analysis_of(fit).posterior.record.draws["shared"]
    moved = [draws[:, sweep - 11] != draws[:, sweep - 12] for sweep in range(13, 31, 4)]
    np.testing.assert_allclose(rates[30]["intercepts"], torch.cat(moved, 1).float().mean(1), 1e-6)
    assert all("acceptance/intercepts" in tags for tags in logged[1])
