"""Times taken in turns, and the memory of fresh processes."""

import os
import resource
import sys
import time
import warnings
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from nrr_torch.errors import NrrWarning

Name = TypeVar("Name", bound=Hashable)
Result = TypeVar("Result")
# Takes one turn, and gives the seconds for each unit of its work.
Contender = Callable[[], float]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def timed(work: Callable[[], object], repeats: int = 1) -> float:
    """The mean seconds of a call."""
    started = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - started) / repeats


def warn_if_busy() -> None:
    """Spin on every core for a moment, and see whether they were all to be had."""

    def share(_: int) -> float:
        values = np.ones(2**18)
        wall = time.perf_counter()
        cpu = time.thread_time()
        while time.perf_counter() - wall < 0.2:
            np.sin(values)
        return (time.thread_time() - cpu) / (time.perf_counter() - wall)

    with ThreadPoolExecutor(cores()) as pool:
        free = np.mean(list(pool.map(share, range(cores()))))
    if free < 0.8:
        print(f"  The machine is busy: {free:.0%} of it was free. Do not quote these times.")


def take_turns(contenders: Mapping[Name, Contender], rounds: int) -> dict[Name, np.ndarray]:
    """Each one's time in each round. A change in the machine's pace falls on all of them."""
    times = np.array([[turn() for turn in contenders.values()] for _ in range(rounds)])
    warn_if_busy()
    return dict(zip(contenders, times.T, strict=True))


def status_bytes(name: str, process: int | str = "self") -> int:
    """A size from Linux's account of a process."""
    status = Path(f"/proc/{process}/status").read_text()
    return int(status.split(f"{name}:")[1].split()[0]) * 1024


def peak_bytes() -> int:
    """This process's largest resident size so far."""
    # On Linux, getrusage starts from the peak of the process that spawned this one.
    with suppress(OSError):
        return status_bytes("VmHWM")
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def reset_peak() -> int:
    """Bring the peak down to the present size, where the system allows it, and give it."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    return peak_bytes()


def _hush() -> None:
    # Short runs do not converge, and say so.
    warnings.simplefilter("ignore", NrrWarning)


def fresh_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, get_context("spawn"), _hush)


def apart(work: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function in a new process."""
    with fresh_process() as process:
        return process.submit(work, *arguments).result()
