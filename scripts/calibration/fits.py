"""What the studies share."""

import warnings
from typing import Any

import nrr_torch as nrr

Row = dict[str, Any]


def quiet_fit(cohort: nrr.Cohort, seed: int, options: Row) -> nrr.Fit:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "NOT CONVERGED", nrr.NrrWarning)
        return nrr.fit(cohort, seed=seed, progress=False, **options)


def how_it_ran(fit: nrr.Fit) -> Row:
    summary = fit.summary()
    return {name: summary[name] for name in ("converged", "sweeps")}
