"""The limits that a container or a scheduler's job puts on this process."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def folders(controller: str, root: Path) -> Iterator[tuple[Path, int]]:
    """This process's cgroups and their parents, whose limits bind too, each with its version.

    Some may be absent: a container sees its own cgroup at the top, under the host's name for it.
    """
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            # Version 2 names no controller, and version 1 has a folder for each.
            if not controllers:
                mount = root / "sys/fs/cgroup"
                version = 2
            elif controller in controllers.split(","):
                mount = root / "sys/fs/cgroup" / controller
                version = 1
            else:
                continue
            cgroup = Path(name.lstrip("/"))
            for level in (cgroup, *cgroup.parents):
                yield mount / level, version


def cpu_quota(root: Path = Path("/")) -> float:
    """How many cores' worth of time the process may have, as from `docker run --cpus`."""
    least = math.inf
    for folder, version in folders("cpu", root):
        # No quota is "max" in version 2, which is no number, and -1 in version 1.
        with suppress(OSError, ValueError):
            quota, period = _quota_and_period(folder, version)
            if quota > 0:
                least = min(least, quota / period)
    return least


def _quota_and_period(folder: Path, version: int) -> tuple[int, int]:
    if version == 2:
        quota, period = (folder / "cpu.max").read_text().split()
    else:
        quota = (folder / "cpu.cfs_quota_us").read_text()
        period = (folder / "cpu.cfs_period_us").read_text()
    return int(quota), int(period)
