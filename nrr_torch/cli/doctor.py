"""`nrr doctor`: whether each backend works on this machine, and how fast."""

import platform
import time
import warnings
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from nrr_torch.errors import NrrError

if TYPE_CHECKING:
    import torch

    from nrr_torch.design.problem import Problem
    from nrr_torch.kernels.protocol import Kernels

# In the order that backend "auto" tries them.
_BACKENDS = {"cpu": ("numba", "torch"), "cuda": ("triton", "torch"), "mps": ("torch",)}
_LIBRARIES = ("nrr-torch", "torch", "numba", "triton")
# The least time for which sweeps are timed.
_SECONDS = 1.0
# How far the marginal model's t statistics may be from NumPy's, and how closely its effects must
# follow the planted ones.
_MOST_GAP_IN_T = 1e-3
_LEAST_CORRELATION = 0.9


class _Outcome(NamedTuple):
    """How one backend did on one device."""

    works: bool
    text: str


def doctor(
    device: Annotated[
        str | None, typer.Option(help="Check only this one: cpu, cuda, cuda:N or mps.")
    ] = None,
    subjects: Annotated[int, typer.Option(min=4, help="Of the benchmark's cohort.")] = 114,
    regions: Annotated[int, typer.Option(min=4, help="Of the benchmark's cohort.")] = 68,
    chains: Annotated[int, typer.Option(min=1, help="Of the benchmark.")] = 4,
) -> None:
    """Check and time every backend on this machine, and try a fit of the marginal model."""
    from nrr_torch.kernels.choose import find_device

    devices = _all_devices() if device is None else [find_device(device)]
    libraries = [_name_and_version(library) for library in _LIBRARIES]
    print(", ".join([f"Python {platform.python_version()}", *libraries]))
    if device is None and len(devices) == 1:
        print(_why_no_gpu())
    size = f"{chains} chains, {subjects} subjects, {regions} regions"
    print(f"A sweep is of the calibrated model: {size}.")
    problem = _benchmark_problem(subjects, regions, chains)
    all_work = [_check_device(found, problem) for found in devices]
    if not all(all_work):
        raise typer.Exit(1)


def _check_device(device: "torch.device", problem: "Problem") -> bool:
    """Print how each of a device's backends does. Gives whether all of them work."""
    print(f"\n{device}: {_describe_device(device)}", flush=True)
    backends = _BACKENDS[device.type]
    working = []
    for backend in backends:
        outcome = _examine(backend, device, problem)
        print(f"  {backend:<8}{outcome.text}", flush=True)
        if outcome.works:
            working.append(backend)
    if not working:
        print("  No backend works on this device.")
        return False
    marginal = _examine_marginal(working[0], device)
    print(f"  The marginal model {marginal.text}\n  Use {working[0]}.")
    return marginal.works and len(working) == len(backends)


def _name_and_version(library: str) -> str:
    try:
        return f"{library} {version(library)}"
    except PackageNotFoundError:
        return f"no {library}"


def _all_devices() -> "list[torch.device]":
    import torch

    names = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    if torch.mps.device_count():
        names.append("mps")
    return [torch.device(name) for name in names]


def _why_no_gpu() -> str:
    import torch

    if torch.version.cuda is None:
        return "No GPU: this build of torch has no CUDA."
    return f"No GPU: torch is built for CUDA {torch.version.cuda}, but finds none. See nvidia-smi."


def _describe_device(device: "torch.device") -> str:
    import torch

    from nrr_torch.kernels.choose import usable_cores

    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        return f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB"
    if device.type == "mps":
        return "Apple GPU"
    instructions = torch.backends.cpu.get_cpu_capability()
    return f"{platform.machine()}, {instructions}, {usable_cores()} cores"


def _benchmark_problem(subjects: int, regions: int, chains: int) -> "Problem":
    """Random binary networks, and a trait that has no effect on them."""
    import numpy as np

    from nrr_torch.cohort.cohort import Cohort
    from nrr_torch.design.settings import Settings
    from nrr_torch.run.prepare import prepare

    rng = np.random.default_rng(0)
    # Each pair has a chance of its own, mostly near 0 or 1, as in a brain.
    chance = rng.beta(0.4, 0.6, (regions, regions))
    lower = np.stack([np.tril(rng.random(chance.shape) < chance, -1) for _ in range(subjects)])
    cohort = Cohort(lower | lower.mT, {"x": rng.normal(size=subjects)})
    return prepare(cohort, Settings(chains=chains, backend="torch"))


def _examine(backend: str, device: "torch.device", problem: "Problem") -> _Outcome:
    """Run a backend's self-check, and time it if it passes."""
    from nrr_torch.kernels.choose import open_kernels
    from nrr_torch.kernels.self_check import describe, find_fault

    try:
        with open_kernels(backend, device, None) as kernels:
            fault = find_fault(kernels, device)
            if fault:
                return _Outcome(works=False, text=f"FAILED its self-check: {fault}")
            milliseconds = _milliseconds_a_sweep(kernels, device, problem)
    except Exception as error:
        cause = error if isinstance(error, NrrError) else describe(error)
        return _Outcome(works=False, text=f"FAILED: {cause}")
    return _Outcome(works=True, text=f"self-check passed, {milliseconds:,.2f} ms a sweep")


def _examine_marginal(backend: str, device: "torch.device") -> _Outcome:
    """Make a small weighted fit from its regression to its tables, and judge it by the truth."""
    import numpy as np
    import torch

    from nrr_torch.api import fit
    from nrr_torch.cohort.cohort import Cohort
    from nrr_torch.cohort.pairs import pair_count, to_matrices
    from nrr_torch.kernels.self_check import describe

    subjects, regions = 100, 16
    rng = np.random.default_rng(0)
    x = rng.normal(size=subjects)
    truth = 0.4 * rng.normal(size=pair_count(regions))
    edges = np.outer(x, truth) + rng.normal(size=(subjects, len(truth)))
    r = np.corrcoef(x, edges.T)[0, 1:]
    t = r * np.sqrt((subjects - 2) / (1 - r**2))

    cohort = Cohort(to_matrices(torch.tensor(edges)), {"x": x})
    short: dict[str, Any] = {"chains": 2, "warmup": 20, "draws": 30, "progress": False}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "NOT CONVERGED")
            table = fit(cohort, formula="x", device=device, backend=backend, **short).trends()
    except Exception as error:
        return _Outcome(works=False, text=f"FAILED: {describe(error)}")
    correlation = np.corrcoef(table["effect"], truth)[0, 1]
    gap = np.abs(table["t"] - t).max()
    works = correlation > _LEAST_CORRELATION and gap < _MOST_GAP_IN_T and table["found"].any()
    verdict = "found a planted effect" if works else "FAILED to find a planted effect"
    return _Outcome(works, f"{verdict}: r = {correlation:.2f}, with t off by at most {gap:.0e}")


def _milliseconds_a_sweep(kernels: "Kernels", device: "torch.device", problem: "Problem") -> float:
    """The mean time of a sweep after the first, over whole turns of the schedule."""
    from nrr_torch.chains.batch import Chains
    from nrr_torch.models import model_of

    sampler = model_of(problem).sampler(device)
    sampler.bind(kernels)
    chains = Chains(sampler, range(problem.settings.chains))
    chains.move()
    started = time.perf_counter()
    timed_sweeps = sampler.period or 1
    while True:
        # This waits for the device.
        chains.advance(1 + timed_sweeps)
        seconds = time.perf_counter() - started
        if seconds > _SECONDS:
            return 1000 * seconds / timed_sweeps
        timed_sweeps *= 2
