"""Graph measures, the screen of many traits, and the variance explained, on real noise."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

import nrr_torch as nrr
from scripts.battery.cases import Case
from scripts.battery.cohorts import Sample, edges_of, load, people, sample
from scripts.battery.confounds import following
from scripts.battery.nulls import missing_with_trait
from scripts.battery.robustness import BRIEF, SEEDS, fitted, unit_maps
from scripts.battery.study import Row, Study, titled

_TRAITS = 8
# Some scans, each scan's person, any other columns, and the keywords of the analysis.
Design = tuple[Sample, np.ndarray, dict[str, Any], dict[str, Any]]


def _single_scans(rng: Generator) -> Design:
    return sample(rng, 80), np.arange(80), {}, {}


def _repeated_scans(rng: Generator) -> Design:
    """60 people of 1000BRAINS, of whom 35 have two scans."""
    name = str(rng.choice(["structural", "functional"]))
    subject = load(name).traits["subject"]
    twice = subject[subject.duplicated()].unique()
    chosen = [*rng.choice(twice, 35, replace=False), *rng.choice(subject.unique(), 25)]
    rows = subject.isin(chosen).to_numpy()
    scans = people(name)._replace(edges=edges_of(load(name))[rows]).of_regions(30, rng)
    person, _ = pd.factorize(subject[rows])
    return scans, person, {"person": person}, {"group": "person"}


def _noisy_site(rng: Generator) -> Design:
    """A small site has its own offset and twice the noise. The traits differ there too."""
    scans = sample(rng, 80)
    is_small = np.arange(80) < 20
    mean = scans.edges.mean(0)
    offset = np.outer(is_small, 0.5 * scans.sd * unit_maps(scans, 1, rng))
    edges = mean + (scans.edges - mean) * (1 + is_small[:, None]) + offset
    columns = {"site": np.where(is_small, "b", "a")}
    return scans._replace(edges=edges), np.arange(80), columns, {"adjust": "site"}


DESIGNS: dict[str, Callable[[Generator], Design]] = {
    "single scans": _single_scans,
    "repeated scans": _repeated_scans,
    "noisy site": _noisy_site,
}


def _null_traits(person: np.ndarray, columns: dict[str, Any], rng: Generator) -> pd.DataFrame:
    """Traits that correlate at 0.5, some skewed, one with levels and one that changes over time."""
    count = person.max() + 1
    values = (rng.normal(size=(count, 1)) + rng.normal(size=(count, _TRAITS)))[person]
    if "site" in columns:
        values = np.where(columns["site"][:, None] == "b", 1 + 1.5 * values, values)
    traits = pd.DataFrame(values).add_prefix("x")
    traits["x1"] = np.exp(traits["x1"] / 2)
    traits["x2"] = np.where(traits["x2"] > 0.7, "high", "low")
    traits["x3"] += rng.normal(size=len(person))
    traits["x4"] = traits["x4"].where(rng.random(count)[person] > 0.3)
    return traits


def _nulls(seed: int, quick: bool) -> list[Row]:
    rows = []
    for name, make in DESIGNS.items():
        rng = np.random.default_rng([seed, *name.encode()])
        scans, person, columns, options = make(rng)
        traits = _null_traits(person, columns, rng)
        cohort = scans.cohort(**traits, **columns)
        with warnings.catch_warnings(action="ignore"):
            screened = nrr.screen(cohort, list(traits), threads=1, progress=False, **options)
            fit = fitted(cohort, trait=f"x{seed % 4}", **options, **BRIEF)
            measures = fit.measures(progress=False)
        rows.append(
            {
                "design": name,
                "screen": (screened["p_adjusted"] <= 0.05).any(),
                "one_trait": (screened["p"] <= 0.05).mean(),
                "measures": (measures["p"] <= 0.05).any(),
                "measure_covered": measures.dropna(subset="effect").eval("low <= 0 <= high").mean(),
                "share_has_0": fit.variance_explained()["low"][0] == 0,
            }
        )
    return rows


def _gaps_follow_age(rng: Generator) -> Case:
    """Loosely: each scan lacks up to a third of its edges."""
    scans = sample(rng, 100)
    x = rng.normal(size=100)
    share = stats.norm.cdf(following(x, rng)) / 3
    lacking = rng.random(scans.edges.shape) < share[:, None]
    return Case(scans.cohort(np.where(lacking, np.nan, scans.edges), x=x))


_GAPS = {"in one group": partial(missing_with_trait, 1.0), "with age": _gaps_follow_age}


def _gaps(seed: int, quick: bool) -> list[Row]:
    """The trait tells how many edges a scan lacks, and nothing else."""
    rows = []
    for name, make in _GAPS.items():
        case = make(np.random.default_rng([seed, *name.encode()]))
        fit = fitted(case.cohort, **case.options, **BRIEF)
        rows.append(
            {
                "design": name,
                "measures": (fit.measures(progress=False)["p"] <= 0.05).any(),
                "share_has_0": fit.variance_explained()["low"][0] == 0,
            }
        )
    return rows


def _planted_share(seed: int, quick: bool) -> list[Row]:
    """The truth is the share in all the cohort's people, of whom the fit sees some."""
    rows = []
    for name, truth in (("0.5%", 0.005), ("3%", 0.03), ("15%", 0.15)):
        rng = np.random.default_rng([seed, *name.encode()])
        cohort = str(rng.choice(["abide", "functional", "structural"]))
        whole = people(cohort).of_regions(30, rng)
        size = np.sqrt(whole.edges.var(0).mean() * truth / (1 - truth))
        scans = whole.of_people(100, rng)
        x = rng.normal(size=100)
        edges = scans.edges + np.outer(x, size * unit_maps(whole, 1, rng))
        row = fitted(scans.cohort(edges, x=x), **BRIEF).variance_explained().iloc[0]
        covered = row["low"] <= truth <= row["high"]
        rows.append({"design": name, **row.drop("trait").to_dict(), "covered": covered})
    return rows


def _report(title: str, rows: pd.DataFrame) -> str:
    table = rows.drop(columns=["situation", "seed"]).groupby("design", sort=False).mean()
    return titled(title, table.astype(float))


STUDIES = {
    "writing-up/nulls": Study(_nulls, SEEDS, partial(_report, "Shares, with no effect")),
    "writing-up/gaps": Study(_gaps, SEEDS, partial(_report, "Shares, with unobserved edges")),
    "writing-up/variance": Study(_planted_share, SEEDS, partial(_report, "Means, by the truth")),
}
