"""How much more memory this process or a Ray worker can take, on the host and on a device."""

import ctypes
import math
import platform
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from nrr_torch.cluster.pool import Pool
from nrr_torch.kernels import cgroups


class _CgroupNames(NamedTuple):
    """What one version of cgroups calls its figures."""

    limit_file: str
    usage_file: str
    cache_counts: tuple[str, str]  # in memory.stat: the cached files, with those of its children


_CGROUP_NAMES = {
    1: _CgroupNames(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
    2: _CgroupNames("memory.max", "memory.current", ("active_file", "inactive_file")),
}


def _read_counts(path: Path) -> dict[str, int]:
    """The numbers in a file whose lines each give a name and a number."""
    counts = {}
    for line in path.read_text().splitlines():
        words = line.replace(":", " ").split()
        if len(words) > 1 and words[1].isdigit():
            counts[words[0]] = int(words[1])
    return counts


def _left_on_machine() -> float:
    # A borrowed GPU machine may lack psutil, with no way to install it.
    with suppress(ImportError, OSError):
        import psutil

        memory = psutil.virtual_memory()
        # macOS compresses other programs' memory to make room, and counts none of that as free.
        return memory.total if psutil.MACOS else memory.available
    return math.inf


def _left_in_cgroups(root: Path) -> Iterator[int]:
    """The bytes left under each limit of a container or a job."""
    for folder, version in cgroups.folders("memory", root):
        names = _CGROUP_NAMES[version]
        with suppress(OSError, ValueError):
            limit = int((folder / names.limit_file).read_text())
            used = int((folder / names.usage_file).read_text())
            # Cached files count as use, but give way.
            counts = _read_counts(folder / "memory.stat")
            cached = sum(counts.get(name, 0) for name in names.cache_counts)
            yield limit - used + cached


def _left_in_address_space(root: Path) -> float:
    with suppress(ImportError, OSError, KeyError):
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY:
            return limit - _read_counts(root / "proc/self/status")["VmSize"] * 1024
    return math.inf


def on_host(root: Path = Path("/")) -> float:
    """Free bytes: the least that the machine, any cgroup and `ulimit -v` leave, or infinity."""
    return max(0, min(_left_on_machine(), _left_in_address_space(root), *_left_in_cgroups(root)))


def on_device(device: torch.device) -> float:
    """Free bytes on a GPU, with those that torch holds but does not use."""
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    free, _ = torch.cuda.mem_get_info(device)
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return free + idle


def _in_this_process(device: str) -> float:
    return on_host() if device == "cpu" else on_device(torch.device(device))


def on_workers(pool: Pool, device: str) -> float:
    """Free bytes for each of the pool's workers. They share a machine's memory, but not a GPU's."""
    jobs = [pool.submit(partial(_in_this_process, device)) for _ in range(pool.size)]
    workers_sharing = math.ceil(pool.size / pool.machines) if device == "cpu" else 1
    return min(pool.result(job) for job in jobs) / workers_sharing


def give_back_freed() -> None:
    """Hand the system the memory that glibc keeps for reuse.

    What the chains' threads have freed cannot serve the large tables of the tests that follow.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
