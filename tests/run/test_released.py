"""A run written by any release opens, whole, in this one, and an unfinished one resumes.

`released/` has a few tiny runs in each format, from `make_released_runs.py`.
Never write them again: add folders when the format changes. These tests use only the public
interface, so that no rearrangement of the package has a reason to edit them.
"""

import json
import shutil
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nrr_torch as nrr

RELEASED = Path(__file__).parent / "released"
NAMES = sorted(folder.name for folder in RELEASED.iterdir())
STOPPED = [name for name in NAMES if "stopped" in name]
EXTENSIBLE = [x for x in NAMES if x not in STOPPED and (RELEASED / x / "checkpoints").exists()]

# Format 4 corrected the tests, and the rule for a finding. What the draws give is unchanged.
CORRECTED = {"found", "shape", "q", "p", "p_one_sided", "p_permutation", "omnibus"}
CORRECTED |= {"edges_found", "edges_rising", "edges_falling", "edges_turning"}
CORRECTED |= {"findings", "block_findings", "region_findings"}
# Format 5 corrected that rule, and format 6 the tests again. It also widened the default models'
# intervals.
LOW_ENDS = {"low", "slope_low", "standardised_low"}
HIGH_ENDS = {"high", "slope_high", "standardised_high"}
# A block's, which format 6 raised by the chance that it is silent.
DOUBTS = {"doubt", "pep", "worst_doubt"}
# Until format 6, an edge that a group's member lacked gave a wrong t, and so wrong subnetworks.
GROUPED_WITH_GAPS = {"format-3-formula", "format-3-marginal", "format-3-stopped-marginal"}
GROUPED_WITH_GAPS |= {"format-4-marginal"}

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nrr_torch.NrrWarning")]


def read_json(path):
    return json.loads(path.read_text("utf-8"))


def answers(name):
    """A stopped run has no tables of its own, so the script saved what it opened to."""
    return RELEASED / name / "answers" if name in STOPPED else RELEASED / name


@cache
def opened(name):
    return nrr.open_run(RELEASED / name)


def draws(fit):
    return fit.to_arviz()["posterior"].to_dataset()


def resume_copy(name, folder, monkeypatch, **options):
    """The run as it opens afterwards, and the sweeps that a callback heard of."""
    # A report takes longer than all the rest, and test_released_program.py writes one.
    monkeypatch.setattr(nrr.Fit, "report", lambda *_: None)
    run, sweeps = shutil.copytree(RELEASED / name, folder / "run"), []
    nrr.resume(
        run, progress=False, threads=1, callbacks=lambda x: sweeps.append(x.sweep), **options
    )
    return nrr.open_run(run), sweeps


def assert_keeps_draws(before, after):
    """New draws depend on the machine's last digits, so only the old ones are compared."""
    old, new = draws(before), draws(after)
    assert new.sizes["draw"] > old.sizes["draw"]
    assert np.isfinite(new["edge_effect"]).all()
    kept = new.isel(draw=slice(old.sizes["draw"]))
    np.testing.assert_array_equal(kept["total_log_likelihood"], old["total_log_likelihood"])
    # The curves' level is corrected from all the draws, and cancels only in a linear effect.
    if before.cohort.family == "continuous":
        np.testing.assert_allclose(kept["edge_effect"], old["edge_effect"], atol=1e-5)


def is_corrected(name, column, method=None):
    """Only a finding is given a course along its trait."""
    of_course = column.startswith(("rises", "falls", "peak", "trough"))
    if name in GROUPED_WITH_GAPS and (column in ("t", "component") or method == "subnetworks"):
        return True
    first_right = "format-4" if column == "p_one_sided" or method == "subnetworks" else "format-6"
    return name < first_right and (column in CORRECTED or of_course)


def assert_same_table(name, file, method):
    table = getattr(opened(name), method)()
    blanks = dict.fromkeys(table.select_dtypes("number"), "")
    saved = pd.read_csv(answers(name) / file, keep_default_na=False, na_values=blanks)
    assert [column for column in table if column in saved] == list(saved)
    for column in saved:
        if is_corrected(name, column, method):
            continue
        # An interval's end is a single draw, which has the whole error of the numerical
        # integral. The format 1 tables were written with another choice of its nodes.
        loose = name.startswith("format-1") and column in ("low", "high")
        found = table[column]
        if name < "format-6" and opened(name).settings.model != "paper":
            if column in LOW_ENDS:
                found = found.clip(lower=saved[column].where(saved[column] <= 0))
            if column in HIGH_ENDS:
                found = found.clip(upper=saved[column].where(saved[column] >= 0))
        if "format-4" < name < "format-6" and method == "blocks" and column in DOUBTS:
            found = found.clip(upper=saved[column])
        pd.testing.assert_series_equal(
            found, saved[column], check_dtype=False, atol=1e-3 if loose else 1e-4
        )
    return saved


def test_every_format_up_to_the_present_one_has_runs(tmp_path):
    def stop(update):
        if not update.warming_up:
            raise StopIteration

    cohort = nrr.open_run(RELEASED / "format-1-paper").cohort
    short = {"chains": 1, "warmup": 0, "draws": 4, "thin": 1, "backend": "torch", "threads": 1}
    nrr.fit(cohort, out=tmp_path, progress=False, callbacks=stop, **short)
    present = read_json(tmp_path / "config.json")["format_version"]
    formats = {name: read_json(RELEASED / name / "config.json")["format_version"] for name in NAMES}
    advice = "Run python -m tests.run.make_released_runs, and commit the folders that it adds."
    assert set(formats.values()) == set(range(1, present + 1)), advice
    # Format 1 had no checkpoints.
    assert {formats[name] for name in STOPPED} == set(range(2, present + 1)), advice


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("file", "method"), [("edges.csv", "trends"), ("blocks.csv", "blocks")])
def test_a_released_run_gives_every_column_that_it_was_saved_with(name, file, method):
    saved = assert_same_table(name, file, method)
    assert {"effect", "found", "shape", "doubt", "q", "p_permutation"} <= set(saved)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        (name, method)
        for name in NAMES
        for method in ("omnibus", "regions", "subnetworks")
        if (answers(name) / f"{method}.csv").exists()
    ],
)
def test_a_released_run_gives_the_tables_that_format_3_added(name, method):
    assert_same_table(name, f"{method}.csv", method)


@pytest.mark.parametrize(
    "name", [name for name in NAMES if (RELEASED / name / "answers/networks.npy").exists()]
)
def test_a_released_run_gives_the_same_fitted_and_predicted_networks(name):
    """Only these read all that the marginal model learned. It solves for them to about 1%."""
    fit, saved = opened(name), np.load(RELEASED / name / "answers/networks.npy")
    found = np.concatenate([fit.fitted(), *fit.predict({"age": [15, 45]})])
    np.testing.assert_allclose(found, saved, rtol=0.01, atol=0.02)


@pytest.mark.parametrize("name", NAMES)
def test_a_released_run_gives_its_summary_settings_and_cohort(name):
    fit = opened(name)
    saved, summary = read_json(answers(name) / "summary.json"), fit.summary()
    # The verdict is a sentence, whose words may change.
    assert saved.pop("verdict").startswith("NOT CONVERGED")
    # R-hat rests on the ranks of single draws, which format 1's other nodes reorder.
    if name.startswith("format-1"):
        del saved["rhat_max"]
    assert saved.keys() <= summary.keys()
    for key, value in saved.items():
        if is_corrected(name, key):
            continue
        expected = pytest.approx(value, rel=1e-4) if isinstance(value, float | dict) else value
        assert summary[key] == expected, key

    settings = read_json(RELEASED / name / "config.json")["settings"]
    if name in STOPPED:
        settings["draws"] = (saved["sweeps"] - settings["warmup"]) // settings["thin"]
    for key, value in (settings.pop("prior") or {}).items():
        assert getattr(fit.settings.prior, key) == value, key
    for key, value in settings.items():
        assert getattr(fit.settings, key) == (tuple(value) if isinstance(value, list) else value)

    assert fit.cohort.traits.index[0] == "sub-01"
    assert fit.cohort.networks[0, 1, 0].isnan()
    subjects = 12 if name < "format-3" else 32
    assert fit.fitted().shape == (subjects, 6, 6) and fit.fitted().isfinite().all()
    # Only the predictive checks read the whole states that a run keeps.
    assert fit.checks()["mean"].notna().any()


@pytest.mark.parametrize("name", NAMES)
def test_opening_a_run_says_if_its_tables_may_differ(name):
    with warnings.catch_warnings(record=True, action="always") as caught:
        nrr.open_run(RELEASED / name)
    assert any("tables may differ" in str(x.message) for x in caught) == (name < "format-6")


@pytest.mark.parametrize("name", ["format-2-weighted", "format-3-marginal"])
def test_the_weighted_run_keeps_its_direction_confound_and_groups(name):
    fit = opened(name)
    assert (fit.cohort.family, fit.cohort.directed) == ("continuous", True)
    assert (fit.settings.adjust, fit.settings.group) == (("age",), "family")
    assert fit.predict({"dose": ["none", "high"], "age": [20, 20]}).mean.shape == (2, 6, 6)


@pytest.mark.parametrize("name", STOPPED)
def test_a_stopped_run_resumes_to_its_end_and_keeps_its_model_and_draws(
    name, tmp_path, monkeypatch
):
    with pytest.warns(nrr.NrrWarning, match="incomplete"):
        before = nrr.open_run(RELEASED / name)
    assert not before.complete
    after, sweeps = resume_copy(name, tmp_path, monkeypatch)

    plan = read_json(RELEASED / name / "config.json")["settings"]
    end = plan["max_sweeps"] or plan["warmup"] + plan["draws"] * plan["thin"]
    assert after.complete and after.summary()["model"] == plan["model"]
    assert min(sweeps) > read_json(answers(name) / "summary.json")["sweeps"]
    assert max(sweeps) == after.summary()["sweeps"] == end
    assert len(pd.read_csv(tmp_path / "run/edges.csv")) == len(before.trends())
    assert_keeps_draws(before, after)


@pytest.mark.parametrize("name", [*STOPPED, *EXTENSIBLE])
def test_resuming_warns_if_and_only_if_the_sampler_has_changed(name, tmp_path, monkeypatch):
    config = read_json(RELEASED / name / "config.json")
    settings, family = config["settings"], read_json(RELEASED / name / "cohort.json")["family"]
    changed = (settings["model"], family, settings["group"]) == ("calibrated", "binary", None)
    changed |= name.startswith(("format-3", "format-4"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        resume_copy(name, tmp_path, monkeypatch, **{"draws": 9} if name in EXTENSIBLE else {})
    assert any("another version of the sampler" in str(x.message) for x in caught) == changed


@pytest.mark.parametrize("name", EXTENSIBLE)
def test_a_finished_run_is_extended_and_keeps_its_draws(name, tmp_path, monkeypatch):
    after, sweeps = resume_copy(name, tmp_path, monkeypatch, draws=10)
    thin = read_json(RELEASED / name / "config.json")["settings"]["thin"]
    assert sweeps == [*range(50 + 8 * thin + 1, 50 + 10 * thin + 1)]
    assert_keeps_draws(opened(name), after)
