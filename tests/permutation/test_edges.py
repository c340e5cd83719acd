from itertools import islice, permutations

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import nrr_torch as nrr
from nrr_torch.cohort.blocks import find_blocks
from nrr_torch.cohort.pairs import to_matrices, to_pairs
from nrr_torch.cohort.simulation import simulate_study
from nrr_torch.design.settings import Settings
from nrr_torch.permutation import edges as permutation
from nrr_torch.permutation.edges import block_values, permutation_p
from nrr_torch.permutation.exchangeability import Permuter
from nrr_torch.run.driver import fit_in_memory
from nrr_torch.run.prepare import prepare

NAN = float("nan")


def p_of(values, trait, seed=0, count=9999):
    return permutation_p(torch.tensor(values), torch.tensor(trait), seed, count)


def test_one_edge_has_scipys_exact_p_value_ties_and_all():
    trait = np.array([1, 1, 2, 2, 2, 3, 5, 5, 8, 9, 9, 400.0])
    edge = np.array([0, 0, 0, 1, 0, 0, 1, 0, 1, 0, 1, 1.0])
    ranks = stats.rankdata(trait)
    exact = stats.permutation_test(
        (ranks[edge == 1], ranks[edge == 0]),
        lambda a, b: abs(a.mean() - b.mean()),
        alternative="greater",
        n_resamples=np.inf,
    ).pvalue
    # Four standard errors.
    assert p_of(edge[:, None], trait, count=10**5)[0] == pytest.approx(exact, abs=0.0035)


def test_adjustment_is_the_step_down_maximum_over_every_permutation(monkeypatch):
    trait = np.array([1, 2, 2, 3, 4, 5.0])
    columns = np.array(
        [
            [0.1, 0.2, 0.3, 0.5, 0.7, 0.9],
            [0, 0, 0, 1, 1, 1],
            [1, 1, 1, 0, 0, 0],
            [0, NAN, 1, 0, 1, 1],
            [0, 1, 0, 1, 0, 1],
            [NAN, 1, NAN, NAN, 0, NAN],
            [1, 0, 0, 0, 1, 0],
        ]
    )
    every = np.array(list(permutations(stats.rankdata(trait))))

    def strength(column):
        seen = ~np.isnan(column)
        return np.nan_to_num(abs(stats.pearsonr(every[:, seen], column[seen], axis=1).statistic))

    with pytest.warns(stats.ConstantInputWarning):
        null = np.array([strength(column) for column in columns]).round(9)
    real, expected, floor = null[:, 0], np.empty(len(columns)), 0
    order = np.argsort(-real)
    for step, column in enumerate(order):
        floor = expected[column] = max(floor, (null[order[step:]].max(0) >= real[column]).mean())

    all_but_the_identity = np.array(list(permutations(range(6))))[1:]
    waiting = iter(all_but_the_identity)
    monkeypatch.setattr(Permuter, "orders", lambda _, rng, n: np.array(list(islice(waiting, n))))
    monkeypatch.setattr(permutation, "_PIECE", 2 * 719)
    np.testing.assert_allclose(p_of(columns.T, trait, count=719), expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", ["none", "scattered", "following the trait"])
def test_with_no_effect_the_smallest_p_value_is_uniform(gaps):
    """Subjects differ in ways that move all their edges, and the trait is skewed and tied."""
    rng, smallest, cohorts = np.random.default_rng(0), [], 600
    for seed in range(cohorts):
        trait = rng.exponential(5, 40).round()
        chance = 1 / (1 + np.exp(rng.normal(size=(40, 1)) + rng.normal(size=25)))
        edges = (rng.random((40, 25)) < chance).astype(float)
        missing = {"none": 0, "scattered": 0.2, "following the trait": 0.6 * (trait > 4)[:, None]}
        edges[rng.random(edges.shape) < missing[gaps]] = NAN
        smallest.append(p_of(edges, trait, seed, 99).min())
    for level in (0.05, 0.2, 0.5):
        low, high = stats.binom.interval(1 - 1e-4, cohorts, level)
        assert low <= (np.array(smallest) <= level).sum() <= high


def test_columns_that_say_nothing_have_p_one_and_cost_the_others_nothing():
    trait = np.arange(20.0)
    edge = (trait % 7 + trait / 3 > 6).astype(float)
    silent = np.stack([np.zeros(20), np.ones(20), np.full(20, NAN), np.where(trait, NAN, 1)], 1)
    p = p_of(np.column_stack([silent, edge]), trait)
    assert p.tolist() == [1, 1, 1, 1, p_of(edge[:, None], trait)[0]]
    assert p_of(silent, trait).tolist() == [1, 1, 1, 1]
    assert p_of(np.empty((20, 0)), trait).shape == (0,)


def test_the_seed_decides_the_result_and_the_size_of_the_pieces_does_not(monkeypatch):
    rng = np.random.default_rng(0)
    edges, trait = (rng.random((30, 40)) < 0.4).astype(float), rng.random(30)
    first = p_of(edges, trait, 1, 499)
    assert (first != p_of(edges, trait, 2, 499)).any()
    monkeypatch.setattr(permutation, "_PIECE", 900)
    np.testing.assert_array_equal(p_of(edges, trait, 1, 499), first)


def test_a_block_is_not_changed_by_which_of_its_edges_are_unobserved():
    blocks = find_blocks(pd.DataFrame({"name": list("abcdef"), "lobe": list("xxxyyy")}))
    edges = (torch.arange(15) % 2).float().repeat(30, 1)
    edges[15:, 1::2] = NAN
    assert p_of(block_values(edges, blocks).numpy(), np.arange(30.0)).tolist() == [1, 1, 1]


def test_rounding_does_not_make_a_constant_block_vary():
    blocks = find_blocks(pd.DataFrame({"name": list("abcdef"), "lobe": list("xxxyyy")}))
    edges = torch.zeros(35, 15)
    edges[torch.arange(35), blocks.mask(1).nonzero()[torch.arange(35) // 4, 0]] = 1
    assert p_of(block_values(edges, blocks).numpy(), np.arange(35.0)).tolist() == [1, 1, 1]


def test_the_tables_give_each_row_its_own_p_value_from_the_edges_that_the_fit_saw():
    study, rng = simulate_study(), np.random.default_rng(0)
    networks = to_matrices(torch.tensor(rng.random((60, 190)) < 0.4).float())
    late = torch.tensor(study.traits["x"].to_numpy() > 8).float()
    networks[:, 3, 17] = networks[:, 17, 3] = late
    networks[:, :5, :5] = late[:, None, None]
    hidden = torch.zeros(networks.shape, dtype=torch.bool)
    hidden[:, 1, 0] = True
    cohort = nrr.Cohort(networks, study.traits, regions=study.regions)
    settings = Settings(model="paper", rank=2, chains=1, warmup=5, draws=5, thin=1, threads=1)
    results = nrr.Fit(fit_in_memory(prepare(cohort, settings, hidden)))
    edges = results.trends().set_index(["source", "target"])["p_permutation"]
    planted = {(17, 3), *((v, u) for v in range(2, 5) for u in range(v))}
    assert set(edges.index[edges == 1e-4]) == planted
    assert edges[1, 0] == 1
    blocks = results.blocks().set_index(["source", "target"])["p_permutation"]
    assert blocks["left front", "left front"] == 1e-4
    assert blocks["right back", "right back"] > 0.001


def test_mrn114_has_the_frontal_limbic_block_and_no_edge(data):
    """A plain regression gives that block p = 0.0004 before adjustment, and no edge survives."""
    folder = data / "mrn114"
    cohort = nrr.load(folder / "brain_binary_IQ.RData", regions=folder / "regions.csv")
    edges, blocks = to_pairs(cohort.networks), find_blocks(cohort.regions)
    trait = cohort.traits["FSIQ"].to_numpy(float)
    assert p_of(edges.numpy(), trait).min() > 0.05
    found = blocks.table[p_of(block_values(edges, blocks).numpy(), trait) < 0.05]
    assert found[["source", "target"]].to_numpy().tolist() == [["limbic", "frontal"]]


@pytest.mark.parametrize("unobserved", [0, 0.05, 0.5])
@pytest.mark.parametrize("binary", [False, True])
def test_float32_bounds_lose_no_count_of_a_plain_float64_step_down(unobserved, binary, monkeypatch):
    rng, subjects, count = np.random.default_rng(0), 40, 300
    site = np.arange(subjects) % 4
    others = np.vstack([site == 1, site == 2, site == 3, rng.normal(size=subjects)])
    trait = (others[3] + rng.normal(size=subjects)).round()
    values = rng.normal(size=(subjects, 150)) + trait[:, None] * rng.exponential(0.2, 150)
    values = (values > 1).astype(float) if binary else values
    values[rng.random(values.shape) < unobserved] = NAN
    values[site == 3, : 30 * bool(unobserved)] = NAN
    permuter = Permuter(torch.tensor(trait), torch.tensor(others), None)
    orders = permuter.orders(np.random.default_rng([7, *b"permutation"]), count)
    ranks = stats.rankdata(trait)[np.vstack([np.arange(subjects), orders])].T

    def strength(column):
        seen = ~np.isnan(column)
        design, both = np.c_[np.ones(subjects), others.T][seen], np.c_[column, ranks][seen]
        rest = both - design @ np.linalg.lstsq(design, both)[0]
        lengths = np.linalg.norm(rest, axis=0)
        rest /= np.where(lengths > 1e-6, lengths, np.inf)
        return abs(rest[:, 0] @ rest[:, 1:])

    null = np.array([strength(column) for column in values.T])
    order, expected = null[:, 0].argsort(), np.empty(150)
    shares = (np.maximum.accumulate(null[order]) >= null[order, :1] - 1e-9).mean(1)
    expected[order] = np.maximum.accumulate(shares[::-1])[::-1]
    monkeypatch.setattr(permutation, "_WIDTH", 32)
    found = permutation_p(torch.tensor(values), torch.tensor(trait), 7, count, permuter)
    assert len(set(expected)) > 10
    np.testing.assert_allclose(found, expected, atol=1e-12)
