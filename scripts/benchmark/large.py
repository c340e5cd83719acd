"""1,000 subjects x 400 regions with 2 chains: from files to report, and the cost of a sweep."""

import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import nrr_torch as nrr
from scripts.benchmark.cohorts import MODELS, Simulation, mrn114
from scripts.benchmark.measuring import apart, peak_bytes, take_turns
from scripts.benchmark.sheet import Sheet
from scripts.benchmark.sweeps import Sweeper, problem_of

SHORT = {"chains": 2, "warmup": 8, "draws": 8, "thin": 1}


def files_to_report(folder: Path) -> tuple[float, float, int]:
    """The seconds in all, those of the sampling, and the peak bytes."""
    started = time.perf_counter()
    cohort = nrr.load(folder / "networks", folder / "participants.tsv", folder / "regions.csv")
    fit = nrr.fit(cohort, out=folder / "run", progress=False, **SHORT)
    assert (folder / "run" / "report.html").stat().st_size
    return time.perf_counter() - started, fit.summary()["sampling_seconds"], peak_bytes()


def run(sheet: Sheet, quick: bool) -> None:
    small = mrn114(quick)
    simulation = Simulation(*((40, 30) if quick else (1000, 400)))
    with tempfile.TemporaryDirectory() as folder:
        simulation.write(Path(folder))
        whole, sampling, peak = apart(files_to_report, Path(folder))
    sheet.note(f"The calibrated model from CSV files, {SHORT['warmup'] + SHORT['draws']} sweeps")
    sheet.show("sampling", sampling, "s")
    sheet.show("loading, tables and report", whole - sampling, "s")
    sheet.show("peak memory", peak / 1e9, "GB", most=8)

    large = simulation.cohort()
    for model, options in MODELS.items():
        with ExitStack() as stack:
            large_chains = Sweeper(stack, problem_of(large, chains=2, **options))
            small_chains = Sweeper(stack, problem_of(small, chains=2, **options)).warm(
                8 if quick else 200
            )
            times = take_turns({"large": large_chains.turn(1), "small": small_chains.turn(6)}, 2)
        sheet.note(f"A sweep of the {model}")
        sheet.show("large cohort", times["large"], "s")
        large_per_edge = times["large"] / large_chains.edges
        small_per_edge = times["small"] / small_chains.edges
        sheet.show("for each edge of a chain", large_per_edge * 1e9, "ns")
        sheet.show("the same for MRN-114 with 2 chains", small_per_edge * 1e9, "ns")
        sheet.show("large / MRN-114", large_per_edge / small_per_edge, most=1.5)
