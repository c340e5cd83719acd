"""Default fits of both ABIDE cohorts by age, to their tables, against nilearn's `permuted_ols`.

Ours is a curve with its confounds. Theirs is a straight line, with the confounds and without.
"""

from functools import partial
from itertools import count

import pandas as pd

import nrr_torch as nrr
from scripts.battery.cohorts import edges_of, load
from scripts.battery.real import QUESTIONS
from scripts.benchmark.cohorts import corner, data
from scripts.benchmark.measuring import cores, take_turns, timed
from scripts.benchmark.sheet import Sheet

PERMUTATIONS = 10_000
FIRST_SEED = 1000


def fit_to_tables(cohort: nrr.Cohort, seeds: count, **options: object) -> None:
    fit = nrr.fit(cohort, seed=next(seeds), progress=False, **options)
    fit.trends()
    fit.blocks()
    fit.omnibus()


def run(sheet: Sheet, quick: bool) -> None:
    from joblib.externals.loky import get_reusable_executor

    data("abide")
    for question in ("abide", "abide_371"):
        _compare(sheet, question, quick)
    # Otherwise nilearn's idle workers keep this process for five minutes.
    get_reusable_executor().shutdown()


def _compare(sheet: Sheet, question: str, quick: bool) -> None:
    from nilearn.mass_univariate import permuted_ols

    name, options = QUESTIONS[question]
    whole = load(name)
    small = corner(whole, len(whole))
    cohort = small if quick else whole
    age = cohort.traits[["age"]].to_numpy(float)
    confounds = pd.get_dummies(cohort.traits[options["adjust"]], drop_first=True).to_numpy(float)
    theirs = partial(permuted_ols, age, edges_of(cohort), n_jobs=cores(), random_state=0, verbose=0)
    permutations = 100 if quick else PERMUTATIONS

    # Neither should pay for its imports or its compiling.
    theirs(n_perm=2 * cores())
    fit_to_tables(small, count(), trait="age")

    work = {
        "nrr.fit": partial(fit_to_tables, cohort, count(FIRST_SEED), **options),
        "permuted_ols": partial(theirs, confounds, n_perm=permutations),
        "permuted_ols with no confounds": partial(theirs, n_perm=permutations),
    }
    times = take_turns({name: partial(timed, call) for name, call in work.items()}, 1)
    ours, with_confounds, without = times.values()
    sheet.note(f"{len(cohort)} subjects x {len(cohort.regions)} regions")
    sheet.show("nrr.fit", ours, "s")
    sheet.show("that, over permuted_ols", ours / with_confounds)
    sheet.show("over permuted_ols with no confounds", ours / without, most=1 / 3)
