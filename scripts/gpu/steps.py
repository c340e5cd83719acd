"""The steps of the check. `python -m scripts.gpu.steps ROWS DEVICE SIZE STEP` makes one."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import redirect_stdout, suppress
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.models import model_of
from nrr_torch.results.mixing import rhat_and_ess
from nrr_torch.results.results import analysis_of
from nrr_torch.run import memory
from scripts.benchmark.commands import CHECKOUT
from scripts.benchmark.measuring import apart
from scripts.gpu import cohorts

Result = tuple[str, bool, str]  # what was checked, whether it passed, and what was seen
_TESTS = (
    "tests/kernels",
    "tests/chains",
    "tests/run/test_devices.py",
    "tests/models/marginal/test_on_a_device.py",
)
_TINY_TESTS = ("tests/kernels/test_threads.py",)
# These say nothing of a GPU.
_LEFT_OUT = "avx2 or vector_code or torch_settings or compiles or numba or polyagamma"
_FALLING_BACK = re.compile("captured for replay|self-check|Memory ran out")
_TINY = {"chains": 2, "warmup": 60, "draws": 100, "thin": 1}
# Two fits' effects differ by about 1 Monte Carlo error, in root mean square.
_MOST_ERRORS = 1.5


def _fit(question: cohorts.Question, device: str, **options: Any) -> nrr.Fit:
    return nrr.fit(question.cohort, device=device, progress=False, **question.options, **options)


def doctor(device: str, tiny: bool) -> Iterator[Result]:
    sizes = ["--subjects=6", "--regions=5"] if tiny else []
    with redirect_stdout(StringIO()) as printed:
        status = main(["doctor", f"--device={device}", *sizes])
    if status == 2:
        raise SystemExit(status)
    for line in filter(None, printed.getvalue().splitlines()):
        yield "doctor", "FAILED" not in line, line


def tests(device: str, tiny: bool) -> Iterator[Result]:
    """The tests take any GPU that torch finds."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=no", "-rfE", "-p", "no:cacheprovider"]
    command += ["--continue-on-collection-errors", "-k", f"not ({_LEFT_OUT})"]
    command += _TINY_TESTS if tiny else _TESTS
    # A long line keeps each failure's message.
    environment = os.environ | {"COLUMNS": "300", "OMP_NUM_THREADS": "2"}
    done = subprocess.run(command, cwd=CHECKOUT, env=environment, capture_output=True, text=True)
    for failure in re.findall(r"^(?:FAILED|ERROR) (.*)", done.stdout, re.MULTILINE)[:8]:
        yield "tests", False, failure
    yield "tests", done.returncode == 0, (done.stderr + done.stdout).splitlines()[-1]


def _effects_and_errors(fit: nrr.Fit) -> tuple[np.ndarray, np.ndarray]:
    """The judged edges' mean effects, and the squares of their Monte Carlo errors."""
    analysis = analysis_of(fit)
    draws = analysis.tables.effects[analysis.contrast].edges.draws
    _, ess = rhat_and_ess(draws)
    # If chains are in different modes, their means say more than the ESS does.
    between_chains = draws.mean(1).var(0).numpy() / len(draws)
    return draws.mean((0, 1)).numpy(), np.fmax(draws.var((0, 1)).numpy() / ess, between_chains)


def agreement(device: str, tiny: bool, model: str) -> Iterator[Result]:
    """Default fits on the device and on the CPU, with different seeds."""
    question = cohorts.usual(model, tiny)
    options = (_TINY if tiny else {}) | {"threads": 1 if tiny else 2}
    # On MRN-114 the paper's model has several modes, and often fails to converge on a CPU too.
    must_converge = not tiny and model != "paper"
    fits = []
    for seed, place in enumerate((device, "cpu")):
        fits.append(_fit(question, place, seed=seed, **options))
        summary = fits[-1].summary()
        label = f"{model}, {question.name}, {place}"
        passed = summary["converged"] or not must_converge
        yield label, passed, f"{summary['backend']}. {summary['verdict']}"
    (first, first_error), (second, second_error) = map(_effects_and_errors, fits)
    errors = np.sqrt(np.nanmean((first - second) ** 2 / (first_error + second_error)))
    yield f"{model}: effects", bool(errors < _MOST_ERRORS), f"{errors:.2f} Monte Carlo errors apart"


_RESUMED = {"chains": 2, "warmup": 20, "draws": 40, "thin": 1, "threads": 1}


def _fit_until_killed(device: str, tiny: bool, folder: str) -> None:
    def kill(update: nrr.Update) -> None:
        if update.sweep > 30:
            os.kill(os.getpid(), signal.SIGKILL)

    saved = {"out": folder, "callbacks": kill, "checkpoint_seconds": 0.001}
    _fit(cohorts.usual("paper", tiny), device, **saved, **_RESUMED)


def resuming(device: str, tiny: bool) -> Iterator[Result]:
    whole = _fit(cohorts.usual("paper", tiny), device, **_RESUMED)
    with tempfile.TemporaryDirectory() as folder:
        with suppress(BrokenExecutor):
            apart(_fit_until_killed, device, tiny, folder)
        was_killed = not nrr.open_run(folder).summary()["complete"]
        resumed = nrr.resume(folder, progress=False)
        gap = np.abs(resumed.trends()["effect"] - whole.trends()["effect"]).max()
        yield "killed and resumed", bool(was_killed and gap == 0), f"effects differ by {gap:.2g}"

        log = EventAccumulator(str(Path(folder, "tensorboard", "chain-0"))).Reload()
        last = log.Scalars("log_likelihood")[-1].step
        yield "TensorBoard", last == 60, f"{len(log.Tags()['scalars'])} traces, to sweep {last}"


def _timed_to_tables(
    question: cohorts.Question, device: str, **options: Any
) -> tuple[nrr.Fit, float]:
    started = time.perf_counter()
    fit = _fit(question, device, **options)
    fit.trends()
    fit.blocks()
    return fit, time.perf_counter() - started


def _milliseconds(fit: nrr.Fit) -> float:
    summary = fit.summary()
    return 1000 * summary["sampling_seconds"] / summary["sweeps"]


def speed(device: str, tiny: bool, model: str) -> Iterator[Result]:
    """A sweep, and a short fit to its tables, beside this machine's CPU."""
    question = cohorts.usual(model, tiny)
    length = {"warmup": 4, "draws": 4} if tiny else {"warmup": 150, "draws": 50, "thin": 1}
    for place in {device, "cpu"}:
        _fit(question, place, warmup=3, draws=2)  # for its compiling
    for chains in (2,) if tiny else (4, 16, 64):
        there, seconds = _timed_to_tables(question, device, chains=chains, **length)
        here, cpu_seconds = _timed_to_tables(question, "cpu", chains=chains, **length)
        gain = _milliseconds(here) / _milliseconds(there)
        seen = (
            f"{_milliseconds(there):.2f} ms a sweep, {gain:.1f} times the CPU's speed. "
            f"{there.summary()['sweeps']} sweeps and their tables: {seconds:.1f} s, against "
            f"{cpu_seconds:.1f} s"
        )
        yield f"{model}, {question.name}, {chains} chains", True, seen


def large(device: str, tiny: bool, model: str) -> Iterator[Result]:
    """A default fit of the marginal model, or a few sweeps of a latent one, and their memory."""
    question = cohorts.large(model, tiny)
    _fit(cohorts.usual(model, tiny=True), device, warmup=3, draws=2)  # for its compiling
    length = {} if model == "marginal" and not tiny else {"warmup": 12, "draws": 8, "thin": 1}
    on_gpu = torch.device(device).type == "cuda"
    if on_gpu:
        torch.cuda.reset_peak_memory_stats(device)
    fit, seconds = _timed_to_tables(question, device, **length)
    label = f"{model}, {question.name}"
    sweeps = f"{fit.summary()['sweeps']} sweeps of {_milliseconds(fit):.1f} ms"
    yield label, True, f"{seconds:.1f} s to its tables, with {sweeps}"
    if on_gpu:
        problem = analysis_of(fit).problem
        need = memory.estimate(problem, draws=1)
        sampling = need.shared + problem.settings.chains * need.chain
        estimate = max(sampling, model_of(problem).footprint().learning)
        peak = torch.cuda.max_memory_allocated(device)
        yield (
            f"{label}: memory",
            peak <= estimate,
            f"{peak / 1e9:.2f} GB of an estimated {estimate / 1e9:.2f}",
        )


STEPS = {step.__name__: step for step in (doctor, tests, agreement, resuming, speed, large)}


def _run(rows: str, device: str, size: str, step: str, *arguments: str) -> None:
    """Add each result to the file of `rows` as it comes. A fit that falls back fails a row too."""

    def write(label: str, passed: bool, seen: str) -> None:
        with Path(rows).open("a") as file:
            print(json.dumps([label, "ok" if passed else "FAILED", seen]), file=file)

    def show(message: Warning | str, category: type[Warning], *_: object) -> None:
        if category is nrr.NrrWarning and _FALLING_BACK.search(str(message)):
            write(step, False, str(message))

    warnings.showwarning = show
    for result in STEPS[step](device, size == "tiny", *arguments):
        write(*result)


if __name__ == "__main__":
    _run(*sys.argv[1:])
