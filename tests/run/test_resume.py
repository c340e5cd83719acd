import json
import shutil
from pathlib import Path

import pytest
import torch

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.results.results import analysis_of
from tests import small
from tests.run import runs

pytestmark = [
    pytest.mark.slow,
    runs.quiet,
    pytest.mark.filterwarnings("ignore:The fit was stopped"),
]


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    runs.without_reports(monkeypatch)


def stopped(folder, sweep=21, **options):
    return small.fit(out=folder, callbacks=runs.at_sweep(sweep, runs.stop), **options)


def edit_config(run, settings=(), **changes):
    config = json.loads((run / "config.json").read_text()) | changes
    config["settings"].update(settings)
    (run / "config.json").write_text(json.dumps(config))


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("backend", ["numba", "torch", "polyagamma"])
@pytest.mark.parametrize("model", ["paper", "calibrated"])
def test_a_run_stopped_after_each_kind_of_sweep_goes_on_exactly(tmp_path, model, backend):
    options = {"model": model, "backend": backend, "warmup": 0, "thin": 1, "draws": 10}
    stopped(tmp_path, 1, **options)
    for sweep in range(2, 9):
        assert not runs.resume(tmp_path, callbacks=runs.at_sweep(sweep, runs.stop)).complete
    runs.assert_same_draws(runs.resume(tmp_path), small.fit(**options))


@pytest.mark.parametrize(
    ("model", "family", "backend"),
    [
        ("calibrated", "count", "numba"),
        ("calibrated", "continuous", "torch"),
        ("marginal", "count", "numba"),
    ],
)
@pytest.mark.filterwarnings("ignore:Only . independent")
def test_a_run_with_every_term_goes_on_exactly_and_is_extended(tmp_path, model, family, backend):
    run, longer, cohort = tmp_path / "run", tmp_path / "longer", runs.elaborate(family)
    options = runs.EVERY_TERM | {"backend": backend, "holdout": 0.2, "warmup": 0, "thin": 1}
    options["model"] = model
    stopped(run, 1, given=cohort, draws=7, **options)
    for sweep in range(2, 6):
        assert not runs.resume(run, callbacks=runs.at_sweep(sweep, runs.stop)).complete
    assert runs.resume(run).settings.draws == 7
    runs.resume(run, draws=10)
    runs.assert_same_draws(nrr.open_run(run), small.fit(cohort, draws=10, out=longer, **options))
    for name in ("edges.csv", "blocks.csv"):
        assert (run / name).read_bytes() == (longer / name).read_bytes()


def test_a_finished_run_that_was_moved_is_extended_to_the_longer_run(tmp_path, capsys):
    short = small.fit(out=tmp_path / "short")
    run = (tmp_path / "short").rename(tmp_path / "moved here")
    assert main(["resume", str(run), "--draws", "80", "--no-progress"]) == 0
    assert "2 chain(s) of 170 sweeps" in capsys.readouterr().out
    longer = small.fit(draws=80, out=tmp_path / "longer")
    runs.assert_same_draws(nrr.open_run(run), longer)
    assert (run / "edges.csv").read_bytes() == (tmp_path / "longer/edges.csv").read_bytes()
    assert nrr.open_run(run).summary()["sampling_seconds"] > short.summary()["sampling_seconds"]
    steps = [each[:3] for each in runs.traces(run)]
    assert len(steps) == len(set(steps))


@pytest.mark.parametrize("length", [{"draws": 11}, {"max_sweeps": 24}], ids=str)
def test_a_run_that_thinned_its_draws_is_extended_at_its_last_spacing(
    tmp_path, monkeypatch, length
):
    runs.never_converging(monkeypatch)
    first = small.fit(out=tmp_path, draws=None, warmup=2, thin=1, max_sweeps=14)
    assert (first.settings.draws, first.settings.thin) == (6, 2)
    longer = runs.resume(tmp_path, **length)
    fixed = small.fit(warmup=2, draws=longer.settings.draws, thin=longer.settings.thin)
    assert longer.summary()["sweeps"] >= 22
    assert longer.summary()["stopped_by"] == ("draws" if "draws" in length else "budget")
    torch.testing.assert_close(
        *(analysis_of(x).posterior.record.draws for x in (longer, fixed)), atol=0, rtol=0
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"draws": 11}, "has 12 draws.*at least 12"),
        ({"max_sweeps": 30}, "at least 34"),
        ({"draws": 20, "max_sweeps": 99}, "one of them"),
        ({"draws": 0}, "whole number"),
        ({"draws": 20, "device": "tpu"}, "no device"),
        ({"checkpoint_seconds": -1}, "from 0 up"),
    ],
)
def test_a_request_that_cannot_be_met_changes_nothing(tmp_path, options, words):
    small.fit(out=tmp_path)
    before = small.contents(tmp_path)
    with pytest.raises(nrr.NrrError, match=words):
        runs.resume(tmp_path, **options)
    runs.resume(tmp_path)
    assert small.contents(tmp_path) == before


def test_a_run_in_format_1_is_left_as_it_is(tmp_path):
    run = shutil.copytree(Path(__file__).parent / "released/format-1-paper", tmp_path / "run")
    before = small.contents(run)
    with pytest.raises(nrr.NrrError, match=r"format 1.*no checkpoint.*Fit again"):
        runs.resume(run, draws=20)
    assert runs.resume(run).settings.draws == 8
    assert small.contents(run) == before


def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path):
    stopped(tmp_path, checkpoint_seconds=0.0)
    flip_a_bit(max(tmp_path.glob("checkpoints/*.safetensors")))
    with pytest.warns(nrr.NrrWarning, match="damaged.*checksum.*the one before"):
        runs.assert_same_draws(runs.resume(tmp_path), small.fit())


@pytest.mark.parametrize("pattern", ["*.safetensors", "*.rows"])
@pytest.mark.parametrize("spoil", [flip_a_bit, lambda path: path.write_bytes(b"")])
def test_with_no_sound_checkpoint_the_error_gives_a_way_out_that_works(tmp_path, pattern, spoil):
    stopped(tmp_path, checkpoint_seconds=0)
    for path in tmp_path.glob(f"checkpoints/{pattern}"):
        spoil(path)
    before = small.contents(tmp_path)
    with pytest.raises(nrr.NrrError, match=r"damaged.*delete it"):
        runs.resume(tmp_path)
    assert small.contents(tmp_path) == before
    shutil.rmtree(tmp_path / "checkpoints")
    runs.assert_same_draws(runs.resume(tmp_path), small.fit())


def test_a_finished_run_outlives_its_checkpoint(tmp_path):
    fit = small.fit(out=tmp_path)
    flip_a_bit(*tmp_path.glob("checkpoints/*"))
    with pytest.raises(nrr.NrrError, match="damaged"):
        runs.resume(tmp_path, draws=20)
    runs.assert_same_draws(nrr.open_run(tmp_path), fit)


def test_a_checkpoint_is_not_continued_under_other_settings(tmp_path):
    stopped(tmp_path)
    edit_config(tmp_path, {"seed": 1})
    with pytest.raises(nrr.NrrError, match="other data or other settings"):
        runs.resume(tmp_path)


def test_another_release_of_torch_is_warned_of(tmp_path):
    stopped(tmp_path)
    versions = json.loads((tmp_path / "config.json").read_text())["versions"]
    edit_config(tmp_path, versions=versions | {"torch": "2.5.0"})
    with pytest.warns(nrr.NrrWarning, match=r"begun with torch 2\.5\.0\. Its further draws"):
        runs.resume(tmp_path)


def test_other_threads_are_warned_of_where_the_draws_depend_on_them(tmp_path):
    stopped(tmp_path, model="marginal")
    with pytest.warns(nrr.NrrWarning, match=r"begun with 1 thread\(s\)\. Its further draws"):
        runs.resume(tmp_path, threads=2)


def test_a_run_from_a_gpu_opens_and_goes_on_where_there_is_none(tmp_path, monkeypatch):
    """Its files hold no device but in the settings, so one is made by editing those."""
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    fit = small.fit(out=tmp_path, backend="torch")
    edit_config(tmp_path, {"device": "cuda:1"})
    opened = nrr.open_run(tmp_path)
    assert opened.trends().equals(fit.trends())
    assert opened.checks() is not None and opened.predict({"age": [9]}).mean.device.type == "cpu"
    with pytest.raises(nrr.NrrError, match="--device cpu"):
        runs.resume(tmp_path, draws=20)
    with pytest.warns(nrr.NrrWarning, match="begun with the torch backend on cuda:1"):
        longer = runs.resume(tmp_path, draws=20, device="cpu")
    draws = [analysis_of(each).posterior.record.draws["shared"] for each in (longer, fit)]
    assert torch.equal(draws[0][:, :12], draws[1]) and draws[0].shape[1] == 20


def test_a_table_that_was_cut_off_is_written_again(tmp_path):
    small.fit(out=tmp_path, backend="torch")
    for name in ("edges.csv", "blocks.csv", "regions.csv", "omnibus.csv", "summary.json"):
        (tmp_path / "report.html").write_text("</html>\n")
        whole = (tmp_path / name).read_bytes()
        without_last_line = whole[: whole.rindex(b"\n", 0, -1) + 1]
        for cut in (whole[:-5], without_last_line):
            (tmp_path / name).write_bytes(cut)
            assert main(["resume", str(tmp_path)]) == 0
            assert (tmp_path / name).read_bytes() == whole


def test_where_a_mapped_file_cannot_be_replaced_none_is_mapped(tmp_path, monkeypatch):
    monkeypatch.setattr("nrr_torch.chains.rows.LARGE", 64)
    monkeypatch.setattr("nrr_torch.chains.rows._CAN_REPLACE_MAPPED", False)
    monkeypatch.setattr("nrr_torch.chains.rows.mmap", None)
    opened = small.fit(out=tmp_path, backend="torch")
    assert nrr.resume(tmp_path, draws=14, progress=False).summary()["sweeps"] == 38
    assert opened.summary()["sweeps"] == 34
