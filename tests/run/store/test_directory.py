import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.run.store import directory
from tests import small
from tests.run import runs

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original") / "runs" / "âge 1"
    networks = small.networks()
    networks[0, 1, 2] = networks[0, 2, 1] = np.nan
    cohort = small.cohort(networks)
    cohort.traits["site"] = ["Zürich", None] * 9
    return small.fit(cohort, trait="age", out=folder, holdout=0.2, seed=5, prior={"a": 3}), folder


@pytest.fixture
def run(original, tmp_path):
    """A copy to spoil."""
    return shutil.copytree(original[1], tmp_path / "run")


@pytest.fixture
def no_reports(monkeypatch):
    runs.without_reports(monkeypatch)


def read_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def edit_config(run, **changes):
    (run / "config.json").write_text(json.dumps(read_json(run / "config.json") | changes))


def test_a_run_that_was_moved_opens_as_the_same_fit(original, run):
    fit, opened = original[0], nrr.open_run(str(run))
    assert opened.settings == fit.settings
    assert opened.summary() == fit.summary()
    assert torch.equal(opened.fitted(), fit.fitted())
    np.testing.assert_array_equal(opened.cohort.networks, fit.cohort.networks)
    np.testing.assert_array_equal(*(each.predict({"age": [9, 20]}).low for each in (opened, fit)))
    for table in (
        lambda each: each.trends(),
        lambda each: each.blocks(),
        lambda each: each.diagnostics().table,
        lambda each: each.cohort.traits,
        lambda each: each.cohort.regions,
    ):
        pd.testing.assert_frame_equal(table(opened), table(fit), check_exact=True)


def test_the_summary_has_the_promised_keys(run):
    summary = read_json(run / "summary.json")
    expected = {"converged": False, "backend": "numba", "chains": 2, "sweeps": 10 + 12 * 2}
    assert summary.items() >= expected.items()
    table = nrr.open_run(run).diagnostics().table
    assert (summary["rhat_max"], summary["ess_min"]) == (table["rhat"].max(), table["ess"].min())
    assert summary["sampling_seconds"] > 0
    assert summary["findings"] == pd.read_csv(run / "edges.csv")["found"].sum()


def test_a_figure_that_is_not_available_is_null(tmp_path):
    small.fit(out=tmp_path, chains=1, warmup=0, draws=1, thin=1)
    summary = read_json(tmp_path / "summary.json")
    assert (summary["converged"], summary["rhat_max"], summary["ess_min"]) == (False, None, None)


def test_the_config_has_every_setting_and_the_versions(run):
    config = read_json(run / "config.json")
    assert config["settings"].items() >= (small.SHORT | {"seed": 5, "trait": "age"}).items()
    assert config["settings"]["prior"]["a"] == 3
    assert config["versions"]["numpy"] == np.__version__
    assert config["format_version"] == directory.FORMAT_VERSION


def test_the_tables_hold_the_fits_own_numbers(original, run):
    for name, table in (("edges.csv", original[0].trends()), ("blocks.csv", original[0].blocks())):
        pd.testing.assert_frame_equal(pd.read_csv(run / name), table, check_dtype=False, rtol=1e-5)


def test_a_run_is_never_overwritten_unasked(run):
    before = small.contents(run)
    with pytest.raises(nrr.NrrError, match=r"already holds a run\..*--overwrite"):
        small.fit(out=run)
    assert small.contents(run) == before


def test_bad_input_does_not_cost_the_run_that_it_would_have_replaced(run):
    before = small.contents(run)
    with pytest.raises(nrr.NrrError, match="no trait"):
        small.fit(out=run, overwrite=True, trait="height")
    assert small.contents(run) == before


def test_overwriting_replaces_the_whole_run_and_nothing_else(run, no_reports):
    (run / "notes.txt").write_text("mine")
    old = nrr.open_run(run)
    fitted = old.fitted().clone()
    new = small.fit(out=run, overwrite=True, chains=1)
    assert torch.equal(nrr.open_run(run).fitted(), new.fitted())
    assert [path.name for path in (run / "tensorboard").iterdir()] == ["chain-0"]
    assert (run / "notes.txt").read_text() == "mine"
    assert torch.equal(old.fitted(), fitted)


@pytest.mark.parametrize("name", ["edges.csv", "config.json", "report.html"])
def test_a_users_own_file_is_not_replaced_even_when_asked(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(nrr.NrrError, match=f"not a run.*{name}"):
        small.fit(out=tmp_path, overwrite=True)
    assert small.contents(tmp_path) == {tmp_path / name: b"{}"}


@pytest.mark.parametrize("name", ["file", "file/run", "long" * 100], ids=lambda name: name[:8])
def test_a_place_that_cannot_be_a_folder_is_refused(tmp_path, name):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(nrr.NrrError, match="folder"):
        small.fit(out=tmp_path / name, overwrite=True)
    assert small.contents(tmp_path) == {tmp_path / "file": b"mine"}


def test_draws_outlive_a_disk_that_fills_just_after_them(tmp_path, monkeypatch):
    write = Path.write_text

    def until_full(path, *arguments, **options):
        if (tmp_path / "draws.safetensors").exists():
            write(path, "")
            raise OSError("No space left on device")
        return write(path, *arguments, **options)

    monkeypatch.setattr(Path, "write_text", until_full)
    with pytest.raises(nrr.NrrError, match="No space left"):
        small.fit(out=tmp_path)
    assert torch.equal(nrr.open_run(tmp_path).fitted(), small.fit().fitted())


def test_a_folder_without_a_run_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(nrr.NrrError, match="holds no run"):
            nrr.open_run(path)


def test_a_run_that_has_lost_its_draws_says_so(run):
    (run / "draws.safetensors").unlink()
    with pytest.raises(nrr.NrrError, match=r"damaged.*draws\.safetensors"):
        nrr.open_run(run)


@pytest.mark.parametrize("use", [nrr.open_run, nrr.resume])
def test_a_run_from_a_newer_release_asks_for_an_upgrade_whatever_else_it_holds(run, use):
    (run / "config.json").write_text(json.dumps({"format_version": directory.FORMAT_VERSION + 1}))
    before = small.contents(run)
    with pytest.raises(nrr.NrrError, match=r"is in run format \d+, but .*Upgrade"):
        use(run)
    assert small.contents(run) == before


def test_nothing_in_a_run_is_of_a_kind_that_runs_code_when_it_is_read(run, monkeypatch):
    for module, name in ((pickle, "load"), (pickle, "loads"), (torch, "load"), (np, "load")):
        monkeypatch.setattr(module, name, pytest.fail)
    assert nrr.open_run(run).complete
    kinds = {x.suffix for x in small.contents(run) if "tensorboard" not in x.relative_to(run).parts}
    assert kinds == {".json", ".safetensors", ".csv", ".html", ""}


def test_columns_of_every_type_come_back_as_they_were_fitted(tmp_path, no_reports):
    number = np.arange(small.SUBJECTS)
    traits = {
        "dose": pd.Categorical.from_codes(number % 3, ["none", "low", "high"], ordered=True),
        "patient": number % 2 == 0,
        "scanner": np.where(number == 4, np.nan, number // 9 + 1),
        "day": pd.Categorical(pd.to_datetime("2020-01-20") - pd.to_timedelta(number % 7, "D")),
    }
    cohort = nrr.Cohort(runs.elaborate("continuous").networks.div(4).tanh(), traits)
    columns = {"trait": ["dose", "patient"], "adjust": "scanner", "categorical": "scanner"}
    options = {"group": "day", "fisher": True, "drop_missing": True, "backend": "torch"}
    with pytest.warns(nrr.NrrWarning, match="Left out 1 scan"):
        fit = small.fit(cohort, model="calibrated", draws=4, out=tmp_path, **columns, **options)
    opened = nrr.open_run(tmp_path)
    assert torch.equal(opened.fitted(), fit.fitted())
    pd.testing.assert_frame_equal(opened.trends(), fit.trends(), check_exact=True)
    assert opened.trends()["contrast"][0] == "low vs none"


@pytest.mark.parametrize(
    "name", ["config.json", "cohort.json", "inputs.safetensors", "draws.safetensors"]
)
@pytest.mark.parametrize("kept", [0, 0.9])
def test_a_truncated_file_is_noticed(run, name, kept):
    whole = (run / name).read_bytes()
    (run / name).write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(nrr.NrrError, match=r"damaged|no readable config"):
        nrr.open_run(run)


@pytest.mark.parametrize("name", ["cohort.json", "inputs.safetensors", "draws.safetensors"])
def test_a_file_from_another_run_is_noticed(run, tmp_path, name, no_reports):
    small.fit(small.cohort(1 - small.networks(), small.ages() + 1), out=tmp_path / "other")
    shutil.copy(tmp_path / "other" / name, run)
    with pytest.raises(nrr.NrrError, match=r"damaged.*not those"):
        nrr.open_run(run)


@pytest.mark.parametrize("settings", [None, [], {}, {"rank": "five"}], ids=str)
def test_spoiled_settings_are_noticed(run, settings):
    edit_config(run, settings=settings)
    with pytest.raises(nrr.NrrError, match="damaged"):
        nrr.open_run(run)


def test_a_run_opens_without_the_files_that_can_be_made_again(original, run):
    for name in ("summary.json", "edges.csv", "blocks.csv"):
        (run / name).unlink()
    assert nrr.open_run(run).trends().equals(original[0].trends())
