import json
import re

import numpy as np
import pandas as pd
import pytest

from nrr_torch.cli import main
from nrr_torch.cli.validate import validate
from nrr_torch.cohort.simulation import simulate_study
from nrr_torch.run.prepare import prepare
from nrr_torch.validation.validate import check_request

SHORT = "--model paper --kappa 0.01 --warmup 10 --draws 10 --thin 1 --threads 1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    study = simulate_study()
    monkeypatch.chdir(tmp_path)
    np.savez("study.npz", networks=study.networks.numpy(), x=study.traits["x"].to_numpy())

    def run(flags, networks="study.npz"):
        status = main(["validate", networks, *f"{SHORT} {flags}".split()])
        return status, *capsys.readouterr()

    return run


@pytest.mark.slow
def test_json_csv_and_text_give_the_same_figures(run, tmp_path):
    flags = "--ranks 2 --splits 1 --scheme hard --shuffles 1"
    status, out, err = run(f"{flags} --json --out tables")
    summary = json.loads(out)
    assert status == 0 and summary["chosen_rank"] == 2
    assert "Hard pairs, rank 2, split 1 of 1: AUC" in err and "Shuffle 1 of 1" in err
    assert json.loads((tmp_path / "tables/validation.json").read_text()) == summary
    for name in ("scores", "splits", "calibration", "shuffles"):
        written = pd.read_csv(tmp_path / f"tables/{name}.csv")
        rows = [{k: np.nan if v is None else v for k, v in row.items()} for row in summary[name]]
        pd.testing.assert_frame_equal(written, pd.DataFrame(rows), check_dtype=False)
    status, text, err = run(f"{flags} --no-progress")
    assert status == 0 and "AUC" not in err
    for row in summary["scores"]:
        assert any(
            row["predictor"] in line and f"{row['auc']:.4f}" in line for line in text.split("\n")
        )
    assert max(map(len, text.split("\n"))) <= 80


def test_a_validation_is_replaced_only_when_asked_and_leaves_no_stale_table(run, tmp_path):
    run("--rank 2 --splits 0 --shuffles 1 --out tables")
    (tmp_path / "tables/notes.txt").write_text("mine")
    before = {path.name: path.read_bytes() for path in (tmp_path / "tables").iterdir()}
    status, _, err = run("--rank 2 --splits 1 --scheme hard --out tables")
    assert status == 2 and "--overwrite" in err and "Read" not in err
    assert before == {path.name: path.read_bytes() for path in (tmp_path / "tables").iterdir()}
    assert run("--rank 2 --splits 1 --scheme hard --out tables --overwrite")[0] == 0
    names = {path.name for path in (tmp_path / "tables").iterdir()}
    assert names == {"notes.txt", "validation.json", "scores.csv", "splits.csv", "calibration.csv"}


def test_a_users_own_file_is_never_replaced(run, tmp_path):
    (tmp_path / "scores.csv").write_text("id,FSIQ")
    status, _, err = run("--out . --overwrite")
    assert status == 2 and "would replace its scores.csv" in err
    assert (tmp_path / "scores.csv").read_text() == "id,FSIQ"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--ranks 6-1", "as in 1-6"),
        ("--ranks 1-999999999999", "as in 1-6"),
        ("--ranks two", "as in 1-6"),
        ("--ranks 1-3 --rank 2", "Give it, or give those"),
        ("--scheme all", "random, hard, both"),
        ("--out study.npz/tables", "is a file"),
    ],
)
def test_bad_flags_are_refused_before_any_file_is_read(run, flags, message):
    status, out, err = run(flags, networks="absent.npz")
    assert (status, out) == (2, "") and message in err


def test_the_defaults_in_the_help_are_those_that_are_used():
    asked, _ = check_request("both", 5, None, 0, 0, {})
    used = prepare(simulate_study(), asked, learn=False).settings
    stated = {flag: int(value) for flag, value in re.findall(r"--(\w+) (\d+)", validate.__doc__)}
    assert {"chains", "draws"} <= stated.keys()
    assert stated == {flag: getattr(used, flag) for flag in stated}
