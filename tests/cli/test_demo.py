import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.cli.demo import recovery
from nrr_torch.cohort.functional_simulation import simulate_correlations

pytestmark = pytest.mark.slow

SHORT = ["--chains", "2", "--warmup", "4", "--draws", "8", "--threads", "1", "--no-progress"]
SHORT += ["--backend", "torch"]
RAW = Path("runs/demo/simulated")


@pytest.fixture(autouse=True)
def elsewhere_and_without_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(nrr.Fit, "report", lambda fit, folder: None)


def assert_the_raw_files_hold(cohort):
    loaded = nrr.load(RAW / "connectomes", RAW / "participants.tsv", RAW / "regions.csv")
    assert loaded.family == cohort.family
    np.testing.assert_array_equal(loaded.networks, cohort.networks)
    np.testing.assert_array_equal(loaded.traits, cohort.traits)
    assert loaded.regions.to_dict("list") == cohort.regions.to_dict("list")


def test_the_default_demo_converges_and_finds_most_of_the_known_effect(capsys):
    assert main(["demo", "--no-progress", "--threads", "1"]) == 0
    fit = nrr.open_run("runs/demo")
    assert (fit.cohort.family, fit.settings.model) == ("continuous", "marginal")
    assert fit.settings.fisher and fit.diagnostics().converged
    last_line = capsys.readouterr().out.splitlines()[-1]
    changing, right, false, found = map(int, re.findall(r"\d+", last_line))
    assert changing == 2 * 28  # two sets of 8 regions
    assert right >= 0.85 * changing and false <= 0.15 * found
    assert_the_raw_files_hold(fit.cohort)


@pytest.mark.parametrize(
    ("flags", "family", "model"),
    [
        ("--family binary", "binary", "calibrated"),
        ("--family count", "count", "marginal"),
        ("--rank 2", "binary", "calibrated"),
        ("--dictionary 3", "binary", "calibrated"),
        ("--prior a=3", "binary", "calibrated"),
        ("--model calibrated", "binary", "calibrated"),
        ("--rank 2 --fisher", "continuous", "calibrated"),
    ],
)
def test_the_flags_choose_a_study_that_their_model_can_fit(flags, family, model, capsys):
    assert main(["demo", *flags.split(), *SHORT]) == 0
    fit = nrr.open_run("runs/demo")
    assert (fit.cohort.family, fit.settings.model) == (family, model)
    assert (fit.settings.trait, fit.settings.adjust) == ("age", ("motion",))
    assert "edges change with age. The fit found" in capsys.readouterr().out
    assert_the_raw_files_hold(fit.cohort)


def test_the_papers_model_or_trait_gets_the_papers_simulation_in_a_folder_of_its_own():
    assert main(["demo", "--model", "paper", *SHORT]) == main(["demo", "--trait", "x", *SHORT]) == 0
    for name in ("demo", "demo-2"):
        fit = nrr.open_run(Path("runs") / name)
        assert (fit.cohort.networks.shape, fit.settings.model) == ((60, 20, 20), "paper")


def test_raw_files_are_replaced_only_on_request_and_leave_no_old_subject(capsys):
    old_matrix = RAW / "connectomes/sub-100.csv"
    old_matrix.parent.mkdir(parents=True)
    old_matrix.write_text("0,1\n1,0\n")
    command = ["demo", "--model", "paper", "--out", "runs/demo", *SHORT]
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err and old_matrix.exists()
    assert main([*command, "--overwrite"]) == 0
    assert_the_raw_files_hold(nrr.open_run("runs/demo").cohort)


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--family real", "binary, count, continuous"), ("--family count --model paper", "binary")],
)
def test_a_family_that_cannot_be_simulated_is_refused(flags, words, capsys):
    assert main(["demo", *flags.split()]) == 2
    assert words in capsys.readouterr().err and not Path("runs").exists()


def test_a_finding_with_the_wrong_sign_counts_as_false():
    truth = np.array([[0, 1, 1, 0], [1, 0, -1, 0], [1, -1, 0, 0], [0, 0, 0, 0]])
    ends = {"source": [1, 2, 2, 3], "target": [0, 0, 1, 0]}
    edges = pd.DataFrame(ends | {"effect": 0.2, "found": [True, False, True, True]})
    assert recovery(edges, truth) == (
        "The truth: 3 edges change with age. The fit found 1 of them. False findings: 2 of 3."
    )


def test_least_squares_sees_the_stated_truth_the_confound_and_correlated_noise():
    cohort, truth = simulate_correlations()
    lower = np.tri(len(truth), k=-1, dtype=bool)
    edges = np.arctanh(cohort.networks.numpy()[:, lower])
    age, motion = cohort.traits.to_numpy().T
    design = np.c_[age, np.log(motion), np.ones_like(age)]
    slopes = np.linalg.lstsq(design, edges, rcond=None)[0]
    adjusted = {sign: slopes[0, truth[lower] == sign].mean() for sign in (-1, 0, 1)}
    assert min(adjusted[1], -adjusted[-1]) > 10 * abs(adjusted[0])

    # The young move more and motion raises correlations, so without it null edges seem to fall.
    assert np.corrcoef(age, motion)[0, 1] < -0.2 and slopes[1].mean() > 0
    assert np.polyfit(age, edges, 1)[0, truth[lower] == 0].mean() < adjusted[0]

    # For independent edges, the largest eigenvalue would be near Marchenko and Pastur's edge.
    residuals = edges - design @ slopes
    largest = np.linalg.eigvalsh(np.corrcoef(residuals.T))[-1]
    assert largest > 2 * (1 + np.sqrt(edges.shape[1] / len(edges))) ** 2
