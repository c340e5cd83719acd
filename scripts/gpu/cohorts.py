"""The cohorts that a GPU is checked on."""

import os
from contextlib import suppress
from typing import Any, NamedTuple

import nrr_torch as nrr
from scripts.battery.cohorts import load
from scripts.benchmark.cohorts import Simulation
from scripts.benchmark.large_cohorts import simulated

_TINY = (24, 10)
_LARGE = (1000, 400)


class Question(NamedTuple):
    name: str
    cohort: nrr.Cohort
    options: dict[str, Any]  # of `nrr.fit`


def _simulated(model: str, subjects: int, regions: int) -> Question:
    name = f"{subjects} x {regions} simulated"
    if model == "marginal":
        return Question(name, simulated(subjects, regions), {"trait": "age", "model": model})
    options = {"trait": "FSIQ", "model": model}
    return Question(name, Simulation(subjects, regions).cohort(), options)


def usual(model: str, tiny: bool) -> Question:
    """1000BRAINS for the marginal model and MRN-114 for the others, or else one of that size."""
    if tiny:
        return _simulated(model, *_TINY)
    # The files may be absent, or the library that reads R's.
    with suppress(nrr.NrrError, ImportError):
        if os.environ.get("NRR_DATA") and model == "marginal":
            options = {"trait": "age", "adjust": "sex", "group": "subject", "fisher": True}
            return Question("1000BRAINS", load("functional"), options | {"model": model})
        if os.environ.get("NRR_DATA"):
            return Question("MRN-114", load("mrn114"), {"trait": "FSIQ", "model": model})
    return _simulated(model, *((349, 100) if model == "marginal" else (114, 68)))


def large(model: str, tiny: bool) -> Question:
    return _simulated(model, *(_TINY if tiny else _LARGE))
