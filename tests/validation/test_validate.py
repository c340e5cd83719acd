import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import nrr_torch as nrr
from nrr_torch.cohort.holdout import choose_held_out
from nrr_torch.cohort.pairs import to_matrices, to_pairs
from nrr_torch.cohort.simulation import simulate_study
from nrr_torch.design.families import Binary
from nrr_torch.design.scores import score
from nrr_torch.design.settings import Settings
from nrr_torch.results import analysis as tables
from nrr_torch.run import driver
from nrr_torch.run.driver import fit_in_memory
from nrr_torch.run.prepare import prepare
from nrr_torch.validation import batches
from nrr_torch.validation import validate as validation
from nrr_torch.validation.shuffles import shuffle_traits
from nrr_torch.validation.tables import Trial, tabulate

pytestmark = pytest.mark.slow

SHORT = {"model": "paper", "warmup": 60, "draws": 40, "thin": 1, "threads": 1, "kappa": 0.01}


def validate(cohort, **options):
    return nrr.validate(cohort, **{"progress": False, **SHORT, **options})


def fit(cohort, holdout=None, **options):
    settings = Settings(**{"chains": 2, "rank": 2, **SHORT, **options})
    return nrr.Fit(fit_in_memory(prepare(cohort, settings, holdout)))


def forbidden(*arguments, **options):
    raise AssertionError("this work was not needed")


@pytest.fixture(scope="module")
def study():
    return simulate_study()


@pytest.fixture(scope="module")
def result(study):
    return validate(study, rank=2, splits=2, shuffles=2, seed=7)


def test_a_split_is_the_fit_with_that_seed_scored_on_its_hidden_edges(study, result):
    hidden, edges = choose_held_out(study, 0.2, 8), to_pairs(study.networks)
    seen = (~hidden).sum(0)
    predictions = {
        "model": to_pairs(fit(study, 0.2, seed=8).fitted()),
        "frequency": (((edges * ~hidden).sum(0) + 0.5) / (seen + 1)).expand(60, -1),
    }
    rows = result.splits.query("scheme == 'random' and seed == 8").set_index("predictor")
    for name, fitted in predictions.items():
        guess, truth = fitted[hidden].double().numpy(), edges[hidden].numpy()
        wins = stats.mannwhitneyu(guess[truth == 1], guess[truth == 0]).statistic
        assert rows.loc[name, "edges"] == 30 * 38
        assert rows.loc[name, "auc"] == pytest.approx(wins / truth.sum() / (1 - truth).sum())
        expected = stats.bernoulli.logpmf(truth, guess).mean()
        assert rows.loc[name, "log_score"] == pytest.approx(expected)


def test_the_tables_summarise_every_split_of_both_schemes(result):
    key = ["scheme", "predictor"]
    splits, scores = result.splits.groupby(key, sort=False), result.scores.set_index(key)
    assert scores.index.tolist() == [
        (scheme, predictor)
        for scheme in ("random", "hard")
        for predictor in ("model", "baseline", "frequency")
    ]
    for name in ("auc", "log_score", "ece"):
        np.testing.assert_allclose(scores[name], splits[name].mean())
        np.testing.assert_allclose(scores[f"{name}_sd"], splits[name].std())
    binned = result.calibration.groupby(key, sort=False)["edges"].sum()
    assert binned.tolist() == splits["edges"].sum().tolist()
    # Only the baseline knows the trait, on which these networks depend.
    assert scores["auc"]["random", "baseline"] > scores["auc"]["random", "frequency"] + 0.03


def test_no_predictor_can_foresee_coin_tosses():
    tosses = torch.tensor(np.random.default_rng(0).random((60, 190)) < 0.5).float()
    cohort = nrr.Cohort(to_matrices(tosses), simulate_study().traits)
    scores = validate(cohort, rank=2, splits=1, scheme="hard").scores
    # Four standard errors of an AUC on 5,700 edges.
    assert (scores["auc"] - 0.5).abs().max() < 0.031


def test_shuffles_count_what_a_fit_would_report(study, result):
    for number, row in result.shuffles.set_index("shuffle").iterrows():
        cohort = shuffle_traits(prepare(study, Settings(seed=7)), number) if number else study
        again = fit(cohort, seed=7 + number)
        blocks = again.blocks()
        assert row["edges_found"] == again.trends()["found"].sum()
        assert row["blocks_found"] == blocks["found"].sum()
        assert row["blocks_covering_zero"] == (blocks["low"] * blocks["high"] <= 0).sum()
    assert result.shuffles["shuffle"].tolist() == [0, 1, 2]


def test_a_shuffle_moves_one_trait_and_leaves_the_cohort_alone(study):
    traits = pd.DataFrame({"x": range(60), "y": range(60)}, index=[f"s{i}" for i in range(60)])
    cohort = nrr.Cohort(study.networks, traits)
    problem = prepare(cohort, Settings(trait="x"))
    first, second = (shuffle_traits(problem, number).traits for number in (1, 2))
    assert sorted(first["x"]) == first["y"].tolist() == cohort.traits["x"].tolist()
    assert cohort.traits["x"].tolist() != first["x"].tolist() != second["x"].tolist()


@pytest.mark.parametrize(("with_findings", "alarm"), [(3, False), (4, True)])
def test_too_many_shuffles_with_findings_are_called_out(result, with_findings, alarm):
    """Of 20 shuffles, an exact 5% method has 3 or more in 7.5% of cohorts, and 4 in 1.6%."""
    found = [6] + [5, 6, 7, 1][:with_findings] + [0] * (20 - with_findings)
    counts = [
        {"shuffle": number, "edges": 190, "edges_found": count, "blocks": 10, "blocks_found": 0}
        | {"blocks_covering_zero": 9 if number else 0}
        for number, count in enumerate(found)
    ]
    table = tabulate(result.settings, [], counts, searched=False, family=Binary())
    summary = table.summary()["shuffle_summary"]
    assert summary["block_coverage"] == 0.9
    assert summary["edges"] == {
        "tested": 190,
        "real_findings": 6,
        "shuffles_with_findings": with_findings,
        "shuffles_reaching_real": 2,
        "most_in_a_shuffle": 7,
    }
    assert ("FINDINGS IN NOISE" in str(table)) == alarm


def test_the_search_stops_at_the_first_rank_without_gain_and_the_rest_use_the_choice(
    study, monkeypatch
):
    tried = []

    def trials(jobs, settings, scheme, splits):
        tried.append((scheme, settings.rank, settings.dictionary))
        scores = score(torch.tensor([0.1, 0.9]), torch.tensor([0, 1]))
        scores = scores._replace(auc={1: 0.7, 2: 0.8, 3: 0.801}[settings.rank])
        return [Trial(scheme, "model", settings.rank, 0, scores)]

    monkeypatch.setattr(batches, "start_model_trials", trials)
    found = validate(study, ranks=[4, 3, 2, 1, 1], splits=1)
    assert tried == [("random", 1, 1), ("random", 2, 2), ("random", 3, 3), ("hard", 2, 2)]
    assert found.chosen_rank == found.settings.rank == found.settings.dictionary == 2
    assert "Chosen: rank 2. Rank 3 does not" in str(found)


def test_nothing_costly_is_worked_out_or_printed_unasked(study, monkeypatch, capsys):
    monkeypatch.setattr(tables, "diagnose", forbidden)
    monkeypatch.setattr(tables.Level, "permutation_p", forbidden)
    validate(study, rank=2, splits=0, shuffles=1)
    monkeypatch.setattr(tables, "measure_effects", forbidden)
    validate(study, rank=2, splits=1, scheme="hard")
    assert capsys.readouterr() == ("", "")


def test_fits_have_a_fixed_length_unless_given_a_budget(study):
    fixed, _ = validation.check_request("both", 5, None, 0, 0, {"draws": None})
    fixed = prepare(study, fixed).settings
    assert (fixed.chains, fixed.warmup, fixed.draws, fixed.thin) == (2, 300, 500, 4)
    assert validation.check_request("both", 5, None, 0, 0, {"max_sweeps": 500})[0].draws is None


def test_a_cohort_with_no_hard_pair_no_block_and_no_hidden_edge_still_gets_its_tables(study):
    networks = np.zeros((60, 6, 6))
    networks[:2, [0, 1], [1, 0]] = 1
    empty = nrr.Cohort(networks, study.traits)
    with pytest.warns(nrr.NrrWarning, match="hard scheme is left out"):
        found = validate(empty, rank=2, splits=1, shuffles=1)
    summary = json.loads(json.dumps(found.summary(), allow_nan=False))
    assert [row["auc"] for row in summary["scores"]] == [None] * 3
    assert summary["shuffle_summary"]["block_coverage"] is None
    assert "blocks" not in str(found)
    with pytest.raises(nrr.NrrError, match="A hard pair is"):
        validate(empty, scheme="hard")
    with pytest.raises(nrr.NrrError, match="no AUC can compare"):
        validate(empty, scheme="random", ranks=[2, 3], splits=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "hrad"}, "Did you mean 'hard'"),
        ({"splits": -1}, "splits must be a whole number"),
        ({"splits": 2.5}, "splits must be a whole number"),
        ({"shuffles": True}, "shuffles must be a whole number"),
        ({"splits": 0}, "nothing to do"),
        ({"ranks": 3}, "ranks must list"),
        ({"ranks": "1-6"}, "ranks must list"),
        ({"ranks": []}, "ranks must list"),
        ({"ranks": [0, 1]}, "ranks must list"),
        ({"ranks": [1, 2], "dictionary": 2}, "Give it, or give those"),
        ({"ranks": [1, 2], "splits": 0, "shuffles": 1}, "at least one split"),
        ({"trait": "age"}, "There is no trait 'age'"),
        ({"warmpu": 5}, "Did you mean 'warmup'"),
        ({"seed": 2**63 - 1, "splits": 0, "shuffles": 1}, "seed"),
    ],
)
def test_bad_requests_are_refused_before_any_sampling(study, monkeypatch, options, message):
    monkeypatch.setattr(driver, "sample", forbidden)
    with pytest.raises(nrr.NrrError, match=message):
        validate(study, **options)
