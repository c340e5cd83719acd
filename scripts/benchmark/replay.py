"""Whole default fits of MRN-114, from import to report, with each part of the CPU replay off.

All the variants make the same draws, so they do the same sweeps.
"""

import tempfile
from functools import partial
from itertools import count
from unittest.mock import patch

import nrr_torch as nrr
from scripts.benchmark.cohorts import mrn114
from scripts.benchmark.measuring import apart, take_turns, timed
from scripts.benchmark.sheet import Sheet

ROUNDS = 2
FIRST_SEED = 7000
WHOLE, NONE = "with the replay", "with no replay"
# What each variant replaces, and with which result.
SWITCHES = {
    WHOLE: None,
    "not running ahead": ("nrr_torch.kernels.numba.backend.branch_count", 0),
    "not lowering torch's calls": ("nrr_torch.kernels.numba.lowering._as_kernels", None),
    NONE: ("nrr_torch.kernels.numba.backend.NumbaKernels.worth_capturing", False),
}


def fit(variant: str, quick: bool, options: dict[str, int]) -> None:
    if SWITCHES[variant]:
        target, result = SWITCHES[variant]
        patch(target, new=lambda *_: result).start()
    with tempfile.TemporaryDirectory() as folder:
        nrr.fit(mrn114(quick), out=folder, progress=False, **options)


def seconds(variant: str, quick: bool, seeds: count) -> float:
    return timed(partial(apart, fit, variant, quick, {"seed": next(seeds)}))


def run(sheet: Sheet, quick: bool) -> None:
    # This fills the cache of compiled kernels.
    apart(fit, WHOLE, quick, {"warmup": 250, "draws": 8})
    turns = {name: partial(seconds, name, quick, count(FIRST_SEED)) for name in SWITCHES}
    times = take_turns(turns, 1 if quick else ROUNDS)
    whole = times.pop(WHOLE)
    sheet.show(WHOLE, whole, "s")
    for name, own in times.items():
        sheet.show(f"{name}, over that", own / whole, least=1.25 if name == NONE else None)
