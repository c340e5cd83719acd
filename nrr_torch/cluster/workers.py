"""Dividing a cluster among jobs: a GPU to a worker where there are GPUs, and else its cores."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial

from nrr_torch.cluster.connection import connect
from nrr_torch.cluster.pool import Pool
from nrr_torch.design.settings import Settings
from nrr_torch.errors import NrrError
from nrr_torch.kernels.choose import choose_backend, find_device

# Each machine's resources, as Ray names them.
Machines = Sequence[Mapping[str, float]]


def for_driver(settings: Settings) -> Settings:
    """The settings for work in this process, which need not have the workers' device."""
    return replace(settings, device="cpu", backend="torch")


def with_hardware(settings: Settings, other: Settings) -> Settings:
    """The settings, with the device, the backend and the threads of `other`."""
    return replace(settings, device=other.device, backend=other.backend, threads=other.threads)


def _room_for_workers(machines: Machines, device: str, threads: int) -> int:
    """How many workers fit, each with so many cores and, for "cuda", a GPU."""
    total = 0
    for machine in machines:
        workers = int(machine.get("CPU", 0)) // threads
        if device == "cuda":
            workers = min(workers, int(machine.get("GPU", 0)))
        total += workers
    return total


def divide(
    machines: Machines, settings: Settings, jobs: int, any_device: bool
) -> tuple[Settings, int]:
    """The settings with a worker's device and threads, and how many workers to have."""
    device = settings.device
    has_gpu = any(machine.get("GPU") for machine in machines)
    if any_device and has_gpu and settings.backend != "numba":
        device = "cuda"
    if device.startswith("cuda:"):
        raise NrrError(
            f"Ray gives each worker its GPU, so it cannot take device {device}. Give device cuda, "
            "and choose among the GPUs with CUDA_VISIBLE_DEVICES."
        )

    threads = settings.threads or 1
    if not settings.threads and device == "cpu":
        # As many as still leave a worker for every job.
        while _room_for_workers(machines, device, threads + 1) >= jobs:
            threads += 1

    room = _room_for_workers(machines, device, threads)
    if room == 0:
        gpu = " and a GPU" if device == "cuda" else ""
        raise NrrError(
            f"No machine of the Ray cluster has the {threads} core(s){gpu} that a worker needs. "
            "Add one, or change threads or device."
        )
    return replace(settings, device=device, threads=threads), min(room, jobs)


def _backend_here(settings: Settings) -> str:
    """The backend that works on the machine that runs this: a worker's, not the driver's."""
    return choose_backend(settings.backend, find_device(settings.device))


@contextmanager
def open_workers(
    address: str, settings: Settings, jobs: int, any_device: bool
) -> Iterator[tuple[Pool, Settings]]:
    """Workers for so many jobs at a time, and the settings with their device and backend."""
    with connect(address) as ray:
        machines = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        settings, size = divide(machines, settings, jobs, any_device)
        resources = {"num_cpus": settings.threads or 1, "num_gpus": int(settings.device == "cuda")}
        machines_with_cores = sum(1 for machine in machines if machine.get("CPU"))
        with closing(Pool(ray, size, resources, machines_with_cores)) as pool:
            backend = pool.result(pool.submit(partial(_backend_here, settings)))
            yield pool, replace(settings, backend=backend)
