"""A sweep for continuous, count and directed edges against binary: 114 x 70, with 4 chains.

All are made from MRN-114's fibre counts. A directed network has the upper triangle of one subject
and the lower of another, and so twice as many edges.
"""

from contextlib import ExitStack

import torch

import nrr_torch as nrr
from scripts.benchmark.cohorts import MODELS, corner, data
from scripts.benchmark.measuring import take_turns
from scripts.benchmark.sheet import Sheet
from scripts.benchmark.sweeps import Sweeper, problem_of

TARGETS = {"continuous": 1.0, "count": 1.5, "directed": 2.5}


def make_cohorts(quick: bool) -> dict[str, "nrr.Cohort"]:
    folder = data("mrn114_counts")
    atlas = data("atlas") / "Desikan.csv"
    counts = nrr.load(folder / "graphs", folder / "MRN114.csv", atlas)
    counts = corner(counts) if quick else counts
    present = (counts.networks > 0).float()
    networks = {
        "binary": present,
        "continuous": torch.log1p(counts.networks),
        "directed": present.triu() + present.roll(1, 0).tril(),
    }
    cohorts = {
        name: nrr.Cohort(networks[name], counts.traits, regions=counts.regions) for name in networks
    }
    return cohorts | {"count": counts}


def run(sheet: Sheet, quick: bool) -> None:
    cohorts = make_cohorts(quick)
    for model, options in MODELS.items():
        default_ranks = {
            name: problem_of(cohorts[name], **options).settings.rank for name in cohorts
        }
        equal_ranks = dict.fromkeys(cohorts, default_ranks["binary"])
        with ExitStack() as stack:
            turns = {}
            for kind, rank in sorted({*default_ranks.items(), *equal_ranks.items()}):
                problem = problem_of(cohorts[kind], rank=rank, **options)
                turns[kind, rank] = Sweeper(stack, problem).warm(64).turn(2)
            times = take_turns(turns, 1 if quick else 7)
        binary = times["binary", default_ranks["binary"]]
        for title, ranks in (
            ("at equal rank", equal_ranks),
            ("at each family's default rank", default_ranks),
        ):
            sheet.note(f"The {model}, {title}")
            sheet.show(f"binary, rank {ranks['binary']}", binary * 1e3, "ms")
            for kind, most in TARGETS.items():
                ratio = times[kind, ranks[kind]] / binary
                sheet.show(f"{kind}, rank {ranks[kind]} / binary", ratio, most=most)
