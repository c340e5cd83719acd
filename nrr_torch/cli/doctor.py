"""`nrr doctor`: whether each backend works on this machine, and how fast."""

import platform
import sys
import time
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING, Annotated

import typer

from nrr_torch.errors import NrrError

if TYPE_CHECKING:
    import torch

    from nrr_torch.design.problem import Problem
    from nrr_torch.kernels.protocol import Kernels

# In the order that backend "auto" tries them.
_BACKENDS = {"cpu": ("numba", "torch"), "cuda": ("triton", "torch"), "mps": ("torch",)}
_LIBRARIES = ("nrr-torch", "torch", "numba", "triton")
_SECONDS = 1.0


def doctor(
    device: Annotated[
        str | None, typer.Option(help="Check only this one: cpu, cuda, cuda:N or mps.")
    ] = None,
    subjects: Annotated[int, typer.Option(min=4, help="Of the benchmark's cohort.")] = 114,
    regions: Annotated[int, typer.Option(min=4, help="Of the benchmark's cohort.")] = 68,
    chains: Annotated[int, typer.Option(min=1, help="Of the benchmark.")] = 4,
) -> None:
    """Check every backend against the reference on this machine, and time a sweep of each."""
    from nrr_torch.kernels.choose import find_device

    devices = _devices() if device is None else [find_device(device)]
    print(", ".join([f"Python {platform.python_version()}", *map(_installed, _LIBRARIES)]))
    if device is None and len(devices) == 1:
        print(_why_no_gpu())
    size = f"{chains} chains, {subjects} subjects, {regions} regions"
    print(f"A sweep is of the calibrated model: {size}.")
    problem, failed = _problem(subjects, regions, chains), False
    for each in devices:
        print(f"\n{each}: {_name(each)}", flush=True)
        working = []
        for backend in _BACKENDS[each.type]:
            passed, outcome = _examine(backend, each, problem)
            print(f"  {backend:<8}{outcome}", flush=True)
            working += [backend] * passed
            failed |= not passed
        print(f"  Use {working[0]}." if working else "  No backend works on this device.")
    if failed:
        raise typer.Exit(1)


def _installed(library: str) -> str:
    try:
        return f"{library} {version(library)}"
    except PackageNotFoundError:
        return f"no {library}"


def _devices() -> "list[torch.device]":
    import torch

    names = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    return [torch.device(name) for name in names + ["mps"] * torch.mps.device_count()]


def _why_no_gpu() -> str:
    import torch

    if torch.version.cuda is None:
        return "No GPU: this build of torch has no CUDA."
    return f"No GPU: torch is built for CUDA {torch.version.cuda}, but finds none. See nvidia-smi."


def _name(device: "torch.device") -> str:
    import torch

    from nrr_torch.kernels.choose import usable_cores

    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        return f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB"
    if device.type == "mps":
        return "Apple GPU"
    return (
        f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, {usable_cores()} cores"
    )


def _problem(subjects: int, regions: int, chains: int) -> "Problem":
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


def _examine(backend: str, device: "torch.device", problem: "Problem") -> tuple[bool, str]:
    from nrr_torch.kernels.choose import open_kernels
    from nrr_torch.kernels.self_check import describe, find_fault

    try:
        with open_kernels(backend, device, None) as kernels:
            if fault := find_fault(kernels, device):
                return False, f"FAILED its self-check: {fault}"
            return True, f"self-check passed, {_pace(kernels, device, problem):,.2f} ms a sweep"
    except Exception as error:
        return False, f"FAILED: {error if isinstance(error, NrrError) else describe(error)}"


def _pace(kernels: "Kernels", device: "torch.device", problem: "Problem") -> float:
    """Milliseconds a sweep, over whole turns of the schedule. `advance` waits for the device."""
    from nrr_torch.chains.batch import Chains
    from nrr_torch.models import model_of

    sampler = model_of(problem).sampler(device)
    sampler.bind(kernels)
    chains = Chains(sampler, range(problem.settings.chains))
    # As in a long fit, whose first sweep records any tapes.
    chains.goal = sys.maxsize
    chains.move()
    started, count = time.perf_counter(), sampler.period or 1
    while True:
        chains.advance(1 + count)
        if (spent := time.perf_counter() - started) > _SECONDS:
            return 1000 * spent / count
        count *= 2
