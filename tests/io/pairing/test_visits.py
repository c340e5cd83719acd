"""Sessions and runs as study databases and pipelines name them."""

import numpy as np
import pandas as pd
import pytest

import nrr_torch as nrr
from tests.io.writers import folder, networks, noted, refused, same, text

pytestmark = pytest.mark.filterwarnings("error::nrr_torch.NrrWarning")


def scans(sessions):
    names = [f"sub-{person}_ses-{session}" for person in (1, 2) for session in sessions]
    return dict(zip(names, networks(len(names)), strict=True))


def rows(header, sessions, **columns):
    """In the opposite order to the scans'. Each age is its scan's position."""
    table = pd.DataFrame({"id": np.repeat([1, 2], len(sessions)), header: [*sessions] * 2})
    return table.assign(age=range(len(table)), **columns)[::-1].reset_index(drop=True)


@pytest.mark.parametrize(
    ("in_names", "header", "in_table"),
    [
        (["M000", "M006", "M012"], "VISCODE", ["bl", "m06", "m12"]),
        (["baseline", "followup"], "redcap_event_name", ["baseline_arm_1", "follow_up_arm_1"]),
        (["BL", "V04"], "EVENT_ID", ["Baseline", "V4"]),
        (["00M", "12M"], "when", ["Baseline", "12 months"]),
        (["bl", "y2"], "timepoint", ["Baseline visit", "Year 2"]),
        (["01", "02"], "VisitCode", ["V1", "V2"]),
        (["fu1", "fu2"], "stage", ["follow-up 1", "follow-up 2"]),
        (
            ["baselineYear1Arm1", "2YearArm1"],
            "eventname",
            ["baseline_year_1_arm_1", "2_year_arm_1"],
        ),
    ],
)
def test_sessions_are_paired_however_they_are_spelt(in_names, header, in_table):
    traits = nrr.load(scans(in_names), rows(header, in_table), repeats=True).traits
    assert traits["age"].tolist() == list(range(2 * len(in_names)))
    assert list(traits) == ["subject", "session", "age"]


def test_a_session_under_an_unknown_name_is_refused_and_not_left_out():
    stack = scans(["M000", "M006"])
    refused("spell one of them in another way", stack, rows("visit", ["sc", "m06"]), repeats=True)
    excluded = ["sub-1_ses-M000", "sub-2_ses-M000"]
    assert len(nrr.load(scans(["M000", "M006", "M012"]), rows("visit", ["sc", "m06", "m12"]),
                        repeats=True, exclude=excluded)) == 4  # fmt: skip
    with pytest.warns(nrr.NrrWarning, match="Left out 2 scans"):
        nrr.load(
            scans(["M006", "M012", "M018"]), rows("visit", ["m06", "m12", "m24"]), repeats=True
        )


def test_numbers_under_any_header_are_not_taken_for_sessions():
    refused("--session-column", scans([1, 2]), rows("treatment", [1, 2]), repeats=True)


@pytest.mark.parametrize("as_file", [False, True])
def test_what_is_recorded_at_one_session_reaches_the_others(as_file, tmp_path):
    table = rows(
        "visit",
        ["enrolment", "pre", "post"],
        height=[170, None, None, 180, None, None],
        score=[None, 5, None, None, None, 7],
    )
    given = text(tmp_path / "t.csv", table.to_csv(index=False)) if as_file else table
    cohort = nrr.load(scans(["pre", "post"]), given, repeats=True)
    assert cohort.traits["height"].tolist() == [170, 170, 180, 180]
    np.testing.assert_array_equal(cohort.traits["score"], [5, np.nan, np.nan, 7])
    assert noted(cohort, "'height' had values at one session only")


@pytest.mark.parametrize("name", ["{:04}_{}.csv", "fc_P{}-v{}_aal.csv", "{:03}/{}.csv"])
def test_a_name_may_end_in_the_visits_number(name, tmp_path):
    visits = [(1, 1), (1, 2), (2, 1), (3, 1), (3, 2)]
    root = folder(tmp_path, networks(5), [name.format(*visit) for visit in visits])
    traits = nrr.load(root, repeats=True).traits
    assert traits["session"].tolist() == [1, 2, 1, 1, 2]
    assert pd.factorize(traits["subject"])[0].tolist() == [0, 0, 1, 2, 2]


def test_such_names_are_paired_with_a_table_or_warned_of(tmp_path):
    names = ["0001_1", "0001_2", "0002_1"]
    root = folder(tmp_path, networks(), [f"{name}.csv" for name in names])
    by_person = {"id": [2, 1], "age": [2, 1]}
    by_visit = {"id": [2, 1, 1], "visit": [1, 2, 1], "age": [2, 1, 1]}
    by_name = {"id": names, "age": [1, 1, 2]}
    for table in (by_person, by_visit, by_name):
        cohort = nrr.load(root, table, repeats=True)
        assert cohort.repeats and cohort.traits["age"].tolist() == [1, 1, 2]
    with pytest.warns(nrr.NrrWarning, match="scans of 2 subjects.*--repeats"):
        nrr.load(root, by_name)


def test_subjects_numbered_within_sites_are_not_taken_for_visits():
    ids = [f"{site}_{number}" for site in (1, 2) for number in range(1, 6)]
    assert len(nrr.load(dict(zip(ids, networks(10), strict=True)))) == 10


@pytest.mark.parametrize("runs", [("_run-1", "_run-2"), ("_dir-AP_run-01", "_dir-PA_run-01")])
def test_runs_and_their_combination_never_count_twice(runs, tmp_path):
    names = [f"sub-{n}_task-rest{run}_relmat.csv" for n in (1, 2) for run in ("", *runs)]
    stack = networks(7)
    root = folder(tmp_path, stack, [*names, "sub-3_task-rest_relmat.csv"])
    same(nrr.load(root), stack[[0, 3, 6]])
    same(nrr.load(root, repeats=True), stack[[1, 2, 4, 5, 6]])


def test_a_named_group_is_a_trait_without_repeats(tmp_path):
    root = folder(tmp_path, networks(), ["ASD1.csv", "ASD2.csv", "TD1.csv"])
    traits = nrr.load(root, id_pattern="((?P<diagnosis>ASD|TD)[0-9]+)", exclude="ASD1").traits
    assert traits["diagnosis"].to_dict() == {"ASD2": "ASD", "TD1": "TD"}
