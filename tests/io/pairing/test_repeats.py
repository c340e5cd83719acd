"""With repeats, each scan gets its own subject and its own row, or the user is asked."""

import json

import numpy as np
import pandas as pd
import pytest

import nrr_torch as nrr
from nrr_torch.cli import main
from tests.io.writers import folder, networks, noted, refused, same, text

pytestmark = pytest.mark.filterwarnings("error")
STACK = networks(5)
SCANS = [(1, 1), (1, 2), (2, 1), (2, 2), (10, 2)]
BIDS = "sub-{0:02}/ses-{1}/func/sub-{0:02}_ses-{1}_task-rest_seg-aal_relmat.csv"
# Each age spells its subject and session, and the rows are in neither's order.
ROWS = [(2, 2), (10, 2), (1, 2), (2, 1), (1, 1)]
AGES = [10 * subject + session for subject, session in SCANS]


def tree(path, pattern=BIDS, scans=SCANS):
    return folder(path / "nets", networks(len(scans)), [pattern.format(*scan) for scan in scans])


def table(subject="{}", session="{}", headers=("participant_id", "session_id"), rows=ROWS):
    cells = [(session.format(t), 10 * s + t, subject.format(s)) for s, t in rows]
    return pd.DataFrame(cells, columns=[headers[1], "age", headers[0]])


def ages_of_networks(cohort):
    """The age that each network of STACK was given."""
    at = [(cohort.networks.numpy() == each).all((1, 2)).argmax() for each in STACK]
    return cohort.traits["age"].iloc[at].tolist()


def test_the_refusal_of_several_scans_offers_the_flag(tmp_path):
    refused("--repeats (repeats=True)", tree(tmp_path))
    refused("--repeats", tmp_path / "nets", table(), match="ses-2")
    refused("--repeats", STACK, table(), by_position=True)


def test_every_scan_is_kept_and_named(tmp_path):
    cohort = nrr.load(tree(tmp_path), repeats=True)
    same(cohort, STACK)
    assert list(cohort.traits.index) == [f"sub-{s:02}_ses-{t}" for s, t in SCANS]
    assert cohort.traits.to_dict("list") == {
        "subject": ["sub-01", "sub-01", "sub-02", "sub-02", "sub-10"],
        "session": [1, 2, 1, 2, 2],
    }
    assert cohort.repeats == "subject"
    assert cohort.traits.groupby("subject").size().tolist() == [2, 2, 1]
    assert "5 scans of 3 subjects" in repr(cohort)


def test_a_row_for_each_person_is_repeated_over_their_scans(tmp_path):
    cohort = nrr.load(tree(tmp_path), {"id": [10, 1, 2], "iq": [110, 101, 102]}, repeats=True)
    assert cohort.traits["iq"].tolist() == [101, 101, 102, 102, 110]
    assert noted(cohort, "the same traits")


@pytest.mark.parametrize(
    ("pattern", "subject", "session", "header"),
    [
        (BIDS, "sub-{:02}", "ses-{}", "session_id"),
        (BIDS, "{}", "{:02}", "Session"),
        (BIDS, "{}", "Visit {}", "visit"),
        ("sub-{}_ses-V{}.csv", "{}", "v{}", "ses"),
        ("s{}_visit{}.csv", "s{}", "{}", "visit"),
        ("wave_{1}/{0:03}.csv", "{}", "{}", "wave"),
        ("P{}/session{}.csv", "P{}", "session{}", "session"),
        ("P{}/run-{}/fdt_network_matrix", "P{}", "{}", "run"),
    ],
)
def test_a_row_for_each_scan_is_paired_by_both(tmp_path, pattern, subject, session, header):
    table(subject, session, ("Subject", header)).to_csv(path := tmp_path / "t.csv", index=False)
    cohort = nrr.load(tree(tmp_path, pattern), path, repeats=True)
    assert ages_of_networks(cohort) == AGES
    assert list(cohort.traits) == ["subject", "run" if header == "run" else "session", "age"]
    assert (cohort.traits["age"] // 10).groupby(cohort.traits["subject"]).nunique().max() == 1
    assert cohort.traits["subject"].nunique() == 3


def test_a_session_s_row_is_shared_by_its_runs(tmp_path):
    scans = [(1, 1, 1), (1, 1, 2), (1, 2, 1), (2, 1, 1), (2, 1, 2)]
    root = tree(tmp_path, "sub-{}_ses-{}_run-{}.csv", scans)
    cohort = nrr.load(root, table(), repeats=True)
    assert cohort.traits["age"].tolist() == [11, 11, 12, 21, 21]
    assert cohort.traits["run"].tolist() == [1, 2, 1, 1, 2]
    each = pd.DataFrame(scans, columns=["id", "ses", "run"]).assign(motion=range(5))[::-1]
    cohort = nrr.load(root, each.reset_index(drop=True), repeats=True)
    assert cohort.traits["motion"].tolist() == list(range(5))
    left = nrr.load(root, repeats=True, exclude="sub-1_ses-1")
    same(left, STACK[2:])


def test_tasks_and_words_tell_scans_apart(tmp_path):
    scans = [(1, "rest", "pre"), (1, "rest", "post"), (1, "film", "pre")]
    cohort = nrr.load(tree(tmp_path, "sub-{}_task-{}_{}.csv", scans), repeats=True)
    assert cohort.traits[["task", "session"]].to_numpy().tolist() == [
        ["film", "pre"],
        ["rest", "post"],
        ["rest", "pre"],
    ]


def test_a_table_may_list_the_scans_by_name(tmp_path):
    root = tree(tmp_path, "sub-{}_ses-{}_relmat.csv")
    for name in ("sub-{}_ses-{}", "func/sub-{}_ses-{}_relmat.csv"):
        traits = table().drop(columns="session_id").assign(file=[name.format(*r) for r in ROWS])
        assert nrr.load(root, traits, repeats=True).traits["age"].tolist() == AGES
    traits.loc[0, "participant_id"] = "1"
    refused("gives the scan sub-2_ses-2 to the subject 1", root, traits, repeats=True)


def test_rows_are_never_paired_with_sessions_by_their_order(tmp_path):
    traits = table(headers=("id", "round"))
    refused("--session-column", root := tree(tmp_path), traits, repeats=True)
    cohort = nrr.load(root, traits, repeats=True, session_column="round")
    assert cohort.traits["age"].tolist() == AGES
    refused("Did you mean 'round'", root, traits, repeats=True, session_column="rond")
    refused("session_id, visit could each", root, table().assign(visit=1), repeats=True)
    twice = table(rows=[*ROWS, (1, 2)])
    refused("2 rows for the scan sub-01_ses-2: row 3, row 6", root, twice, repeats=True)


def test_sessions_that_are_written_differently_are_refused(tmp_path):
    refused("has none of them", root := tree(tmp_path), table(session="month{}"), repeats=True)
    from_zero = table(rows=[(s, t - 1) for s, t in ROWS])
    refused("count them from another number", root, from_zero, repeats=True)


def test_a_scan_without_a_row_does_not_take_another_session_s(tmp_path):
    with pytest.warns(nrr.NrrWarning, match="1 scan with no row in the trait table: sub-01_ses-2"):
        cohort = nrr.load(tree(tmp_path), table(rows=[*ROWS[:2], *ROWS[3:]]), repeats=True)
    same(cohort, STACK[[0, 2, 3, 4]])
    assert cohort.traits["age"].tolist() == [11, 21, 22, 102]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["sub-1_ses-1_seg-a", "sub-1_ses-1_seg-b"], "seg-a, seg-b, as in --match"),
        (["sub-1_ses-1_seg-100", "sub-1_ses-2_seg-200"], "differ in seg"),
        (["sub-1_ses-1_seg-a", "sub-2_ses-2_seg-b"], "differ in seg"),
        (["sub-1_ses-1_desc-raw", "sub-1_ses-1_desc-sift"], "no session or run tells apart"),
        (["sub-1_ses-1_fa", "sub-1_ses-2_count"], "(count, fa)"),
        (["s1_fa", "s1_count", "s2_fa", "s2_count"], "count, fa, as in --match"),
        (["sub-1_ses-1", "sub-1_ses-01"], "no session or run tells apart"),
        (["ses-1/sub-1_ses-2", "ses-2/sub-1_ses-2"], "both the session 1 and 2"),
    ],
)
def test_other_atlases_and_measures_are_not_repeats(tmp_path, names, cause):
    folder(tmp_path, networks(len(names)), [f"{name}.csv" for name in names])
    refused(cause, tmp_path, repeats=True)


def test_a_pattern_marks_what_no_word_does(tmp_path):
    root = tree(tmp_path, "{1}_M{0}.csv")
    refused("(?P<session>", root, repeats=True)
    cohort = nrr.load(root, table("M{}"), repeats=True, id_pattern=r"(?P<session>\d)_(M\d+)")
    assert ages_of_networks(cohort) == AGES


def test_a_person_or_a_scan_is_excluded_unread(tmp_path):
    text(tree(tmp_path) / BIDS.format(1, 2), "")
    for name, kept in (("sub-01", [2, 3, 4]), ("1", [2, 3, 4]), ("sub-01_ses-2", [0, 2, 3, 4])):
        same(nrr.load(tmp_path, table(), repeats=True, exclude=name), STACK[kept])
    refused("no subject or scan to exclude", tmp_path, repeats=True, exclude="sub-01_ses-3")


def test_a_table_says_whose_each_numbered_scan_is(tmp_path):
    root = folder(tmp_path, STACK, [f"MR{n}.csv" for n in range(501, 506)])
    traits = table("p{}").assign(scan_id=[f"MR{501 + SCANS.index(row)}" for row in ROWS])
    cohort = nrr.load(root, traits, repeats=True, exclude=["MR505"])
    assert cohort.traits["age"].to_dict() == {"MR501": 11, "MR502": 12, "MR503": 21, "MR504": 22}
    assert cohort.traits["subject"].tolist() == ["p1", "p1", "p2", "p2"]
    same(nrr.load(root, traits, repeats=True, exclude="p1"), STACK[2:])


def test_a_second_column_of_subjects_is_pointed_out(tmp_path):
    root = tree(tmp_path, "MR{}_run-{}.csv")
    traits = {"scan_id": ["MR1", "MR2", "MR10"], "participant": ["a", "a", "b"]}
    with pytest.warns(nrr.NrrWarning, match="--group participant"):
        nrr.load(root, traits, repeats=True)


def test_an_array_takes_its_subjects_from_a_table_in_its_order():
    refused("--by-position", STACK, table(rows=SCANS), repeats=True)
    cohort = nrr.load(STACK, table("s{}", rows=SCANS), repeats=True, by_position=True)
    assert cohort.traits["age"].to_dict() == {f"s{s}_ses-{t}": 10 * s + t for s, t in SCANS}
    assert list(cohort.traits) == ["subject", "session", "age"]


def test_position_against_the_sessions_is_warned_of(tmp_path):
    swapped = table(rows=[SCANS[1], SCANS[0], *SCANS[2:]])
    with pytest.warns(nrr.NrrWarning, match="differs from each scan's own session"):
        nrr.load(tree(tmp_path), swapped, repeats=True, by_position=True)


def test_one_file_may_hold_every_scan(tmp_path):
    subjects, sessions = np.array(SCANS).T
    np.savez(path := tmp_path / "a.npz", A=STACK, subjects=subjects, visit=sessions)
    refused("--repeats", path)
    assert nrr.load(path, table(), repeats=True).traits["age"].tolist() == AGES
    by_name = {f"sub-{s}_ses-{t}": each for (s, t), each in zip(SCANS, STACK, strict=True)}
    assert nrr.load(by_name, table(), repeats=True).traits["age"].tolist() == AGES
    np.savez(path, A=STACK, subjects=subjects)
    assert list(nrr.load(path, repeats=True).traits.index[[1, 4]]) == ["1_scan-2", "10"]
    refused("2 rows for the scan 1_scan-1", path, table(), repeats=True)


def test_a_cohort_without_repeats_is_not_marked(tmp_path):
    assert nrr.load(folder(tmp_path, STACK)).repeats is None
    with pytest.warns(nrr.NrrWarning, match="no subject with more than one scan"):
        assert nrr.load(tmp_path, repeats=True).repeats is None


def test_a_cohort_in_memory_names_its_column():
    assert nrr.Cohort(STACK, {"who": list("aabbc")}, repeats="who").repeats == "who"
    for name, cause in (("woh", "Did you mean 'who'"), (True, "name of the trait"), ("who", "4")):
        with pytest.raises(nrr.NrrError, match=cause):
            nrr.Cohort(STACK, {"who": [*"aabb", None]}, repeats=name)


def test_inspect_counts_subjects_and_scans(tmp_path, capsys):
    assert main(["inspect", str(tree(tmp_path)), "--repeats"]) == 0
    assert "3; scans of each: from 1 to 2" in capsys.readouterr().out
    assert main(["inspect", str(tmp_path), "--repeats", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["repeats"]["subjects"] == 3


def test_sessions_match_across_separators_and_are_shown_as_written(tmp_path):
    root = tree(tmp_path, "sub-NDARINV{}_ses-followUpYear{}Arm1.csv")
    traits = table("NDAR_INV{}", "follow_up_year_{}_arm_1", ("src_subject_id", "eventname"))
    assert ages_of_networks(nrr.load(root, traits, repeats=True)) == AGES
    message = refused("followUpYear1Arm1", root, table("NDAR_INV{}", "Month_{}"), repeats=True)
    assert "Month_1, Month_2" in message


def test_position_against_the_subjects_is_warned_of(tmp_path):
    swapped = table(rows=[*SCANS[2:4], *SCANS[:2], SCANS[4]])
    with pytest.warns(nrr.NrrWarning, match="each other's traits"):
        nrr.load(tree(tmp_path), swapped, repeats=True, by_position=True)
