"""Comparing effects, heterogeneity, influence and power, on real noise with a known truth."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

import nrr_torch as nrr
from nrr_torch.results.analysis import EDGES
from nrr_torch.results.results import analysis_of
from scripts.battery.cases import span_of
from scripts.battery.cohorts import Sample, edges_of, load, people, sample, slopes
from scripts.battery.real import unconfounded
from scripts.battery.study import Row, Study, titled

SEEDS = range(1000, 1100)
# These analyses rest on least squares, and take from a fit little but its design.
BRIEF = {"chains": 1, "warmup": 10, "draws": 20}
_LARGE = ("abide", "functional", "structural")


def fitted(cohort: nrr.Cohort, **options: Any) -> nrr.Fit:
    with warnings.catch_warnings(action="ignore"):
        return nrr.fit(cohort, threads=1, progress=False, **options)


def unit_maps(scans: Sample, count: int, rng: Generator) -> np.ndarray:
    """Uncorrelated maps of mean 0 and sd 1 that lie partly along the noise, [count, pairs]."""
    centred = scans.edges - scans.edges.mean(0)
    smooth = rng.normal(size=(count, len(centred))) @ centred / len(centred) ** 0.5
    maps = smooth + centred.std(0) * rng.normal(size=smooth.shape)
    maps -= maps.mean(1, keepdims=True)
    return np.linalg.qr(maps.T).Q.T * maps.shape[1] ** 0.5


def _compare(shared: bool, seed: int, quick: bool) -> list[Row]:
    """Two cohorts of 100, or two traits that correlate at 0.6 in the same 130 people."""
    rng = np.random.default_rng([seed, shared, *b"compare"])
    scans = sample(rng, 130) if shared else sample(rng, 200, among=_LARGE)
    count = len(scans.edges)
    # Two traits are compared for one sd of each, so equal effects need equal sds.
    x = stats.zscore(rng.normal(size=count))
    y = stats.zscore(0.6 * x + 0.8 * rng.normal(size=count))
    first, other = rng.uniform(0.15, 0.35) * scans.sd * unit_maps(scans, 2, rng)
    rows = []
    for truth in (0.0, 0.5, 1.0):
        second = truth * first + (1 - truth**2) ** 0.5 * other
        if shared:
            edges = scans.edges + np.outer(x, first) + np.outer(y, second)
            fit = fitted(scans.cohort(edges, x=x, y=y), formula="x + y", **BRIEF)
            fits = fit.select("x"), fit.select("y")
        else:
            in_first = np.arange(count) < count // 2
            edges = scans.edges + x[:, None] * np.where(in_first[:, None], first, second)
            cohort = scans.cohort(edges, x=x)
            fits = [
                fitted(cohort.subset(half), formula="x", **BRIEF) for half in (in_first, ~in_first)
            ]
        with warnings.catch_warnings(action="ignore"):
            row = nrr.compare(*fits).iloc[0]
        rows.append(
            {
                "truth": truth,
                "given": np.isfinite(row["correlation"]),
                "correlation": row["correlation"],
                "width": row["high"] - row["low"],
                "covered": row["low"] - 1e-9 <= truth <= row["high"] + 1e-9,
                "slope_covered": row["slope_low"] <= truth <= row["slope_high"],
                "differs": row["p_difference"] <= 0.05,
                "replicated": row["replicated"],
                "expected": row["expected"],
            }
        )
    return rows


def _report_means(title: str, by: str, rows: pd.DataFrame) -> str:
    table = rows.drop(columns=["situation", "seed"]).groupby(by).mean()
    return titled(title, table.astype(float))


def _within_and_between(seed: int, quick: bool) -> list[Row]:
    """The people of 1000BRAINS with a made-up age, whose effect is the same within and between."""
    rng = np.random.default_rng([seed, *b"within"])
    name = str(rng.choice(["structural", "functional"]))
    cohort = load(name)
    scans = people(name)._replace(edges=edges_of(cohort)).of_regions(30, rng)
    person, _ = pd.factorize(cohort.traits["subject"])
    later = rng.normal(0, 0.3, len(person))
    age = rng.normal(size=person.max() + 1)[person] + later
    edges = scans.edges + np.outer(age, 0.3 * scans.sd * unit_maps(scans, 1, rng))
    formula = "within(age) + between(age) + (1 | person)"
    fit = fitted(scans.cohort(edges, age=age, person=person), formula=formula, **BRIEF)
    with warnings.catch_warnings(action="ignore"):
        row = nrr.compare(fit.select("between(age)"), fit.select("within(age)")).iloc[0]
    covered = row["slope_low"] <= 1 <= row["slope_high"]
    return [{"truth": "equal", "differs": row["p_difference"] <= 0.05, "slope_covered": covered}]


def _heterogeneity(seed: int, quick: bool) -> list[Row]:
    """Five sites with their own offsets and noise: equal effects, and then none in one of 80."""
    rng = np.random.default_rng([seed, *b"heterogeneity"])
    rows = []
    for situation, sizes in {"equal": (15, 30, 45, 60, 110), "one without": (80,) * 5}.items():
        scans = sample(rng, sum(sizes), among=_LARGE if situation == "equal" else ["abide"])
        site = np.repeat(np.arange(5), sizes)
        x = rng.normal(rng.normal(0, 0.5, 5)[site], rng.uniform(0.7, 1.3, 5)[site])
        effect, *offsets = scans.sd * unit_maps(scans, 6, rng)
        has_effect = (site > 0) | (situation == "equal")
        noise = (scans.edges - scans.edges.mean(0)) * rng.uniform(0.7, 1.6, 5)[site, None]
        edges = noise + 0.3 * np.array(offsets)[site] + 0.12 * np.outer(x * has_effect, effect)
        cohort = scans.cohort(edges, x=x, site=np.array(list("abcde"))[site])
        table = fitted(cohort, formula="x", adjust="site", **BRIEF).heterogeneity("site")
        judged = table.assign(truth=1) if situation == "equal" else table[:1].assign(truth=0)
        rows.append(
            {
                "truth": situation,
                "differs": table["p_differ"][0] <= 0.05,
                "first_singled_out": table["high"][0] < 1 and table["p"].idxmin() == 0,
                "covered": judged.eval("low <= truth <= high").mean(),
            }
        )
    return rows


def _influence(seed: int, quick: bool) -> list[Row]:
    """Against least squares without each person, or each pair of relatives, in turn."""
    rng = np.random.default_rng([seed, *b"influence"])
    scans = sample(rng, 60)
    group = np.arange(60) // (1 + seed % 2)
    x = rng.lognormal(0, 0.5, 60)
    edges = scans.edges + np.outer(x, 0.3 * scans.sd * unit_maps(scans, 1, rng))
    options = {"group": "family"} if seed % 2 else {}
    fit = fitted(scans.cohort(edges, x=x, family=group), formula="x", **options, **BRIEF)
    whole, error = slopes(edges, x)
    error = error.clip(0.3 * np.median(error))
    refits = [slopes(edges[group != one], x[group != one])[0] for one in np.unique(group)]
    moved = np.linalg.norm((refits - whole) / error, axis=1)
    r = np.corrcoef(fit.influence()["influence"], moved)[0, 1]
    return [{"groups": bool(seed % 2), "r": r}]


def _report_influence(rows: pd.DataFrame) -> str:
    return titled("r with real refits", rows.groupby("groups")["r"].agg(["mean", "min"]))


def _power(seed: int, quick: bool) -> list[Row]:
    """From 120 people of ABIDE, the findings of 480 others, for age or for motion."""
    rng = np.random.default_rng([seed, *b"power"])
    trait = ("age", "mean_fd")[seed % 2]
    whole, x = unconfounded(trait, strict=True)
    scans = whole._replace(traits=whole.traits.assign(x=x)).of_regions(30 if quick else None, rng)
    scans = scans.of_people(600, rng)
    cohort = scans.cohort(x=scans.traits["x"])
    with warnings.catch_warnings(action="ignore"):
        forecast = fitted(cohort.subset(slice(120)), **BRIEF).power(480).iloc[0]
        study = fitted(cohort.subset(slice(120, None)), chains=2, draws=250)
        analysis = analysis_of(study)
        # `trends` would also make the permutation tests.
        real = analysis.tables.findings(analysis.contrast, EDGES, 0.05)["found"].sum()
    passed = study.omnibus()["p"][0] <= 0.05
    return [{"trait": trait, "real": real, "passed": passed, **forecast.to_dict()}]


def _report_power(rows: pd.DataFrame) -> str:
    rows = rows.assign(
        ratio=(rows["findings"] + 1) / (rows["real"] + 1), covered=rows.eval("low <= real <= high")
    )
    rows["factor_off"] = np.maximum(rows["ratio"], 1 / rows["ratio"])
    by_trait = rows.groupby("trait")
    medians = by_trait[["real", "findings", "low", "high", "ratio", "factor_off"]].median()
    means = by_trait[["covered", "omnibus", "passed"]].mean()
    return titled("Medians of the findings and their forecast, and shares", medians.join(means))


def _ruled_out(seed: int, quick: bool) -> list[Row]:
    """A faint effect in 100 people, about as large as they could show."""
    rng = np.random.default_rng([seed, *b"ruled out"])
    scans = sample(rng, 100)
    x = rng.normal(size=100)
    slope = rng.uniform(0.02, 0.08) * scans.sd * unit_maps(scans, 1, rng)[0]
    fit = fitted(scans.cohort(scans.edges + np.outer(x, slope), x=x), formula="x", **BRIEF)
    with warnings.catch_warnings(action="ignore"):
        limit = fit.power(10)["ruled_out"][0]
    size = span_of(x) * np.linalg.norm(slope) / np.linalg.norm(scans.edges.std(0))
    return [{"truth": "faint", "size": size, "ruled_out": limit, "covered": size <= limit}]


_COMPARED = partial(_report_means, "By the true correlation", "truth")
_BY_TRUTH = partial(_report_means, "Shares of the cases", "truth")
STUDIES = {
    "robustness/compare-separate": Study(partial(_compare, False), SEEDS, _COMPARED),
    "robustness/compare-shared": Study(partial(_compare, True), SEEDS, _COMPARED),
    "robustness/within-between": Study(_within_and_between, SEEDS, _BY_TRUTH),
    "robustness/heterogeneity": Study(_heterogeneity, SEEDS, _BY_TRUTH),
    "robustness/influence": Study(_influence, SEEDS, _report_influence),
    "robustness/ruled-out": Study(_ruled_out, SEEDS, _BY_TRUTH),
    "robustness/power": Study(_power, SEEDS, _report_power),
}
