"""Choosing the device and the backend."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch

from nrr_torch.errors import NrrError, warn
from nrr_torch.kernels.cgroups import cpu_quota
from nrr_torch.kernels.library import LibraryKernels
from nrr_torch.kernels.logistic_mean import IN_TORCH, Integrals
from nrr_torch.kernels.precision import full_precision
from nrr_torch.kernels.protocol import Kernels
from nrr_torch.kernels.reference import TorchKernels
from nrr_torch.kernels.self_check import describe, find_fault


def find_device(name: str) -> torch.device:
    """The named device, if this machine has it."""
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda", "mps"):
        raise NrrError(f"There is no device {name!r}. Choose from: cpu, cuda, cuda:N, mps.")
    if device.type != "cpu":
        count = getattr(torch, device.type).device_count()
        if (device.index or 0) >= count:
            raise NrrError(
                f"The device {name!r} was asked for, but torch {torch.__version__} finds "
                f"{count or 'no'} such GPU here. Use --device cpu (device='cpu'), or install a "
                "build of torch for your GPU."
            )
    return device


def usable_cores() -> int:
    """The cores that this process may use, which in a job or a container is not all of them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cpu_quota()))


def choose_backend(backend: str, device: torch.device) -> str:
    """The backend that will run: the fastest that works for "auto", or else the one asked for."""
    if backend == "polyagamma":
        # This raises an error if the library is not installed.
        LibraryKernels(device)
    if backend == "numba" and device.type != "cpu":
        raise NrrError(f"The numba backend runs on the CPU, not on {device}. Use backend torch.")
    if backend == "triton" or (backend == "auto" and device.type == "cuda"):
        return _triton_or_torch(backend, device)
    if device.type == "mps":
        _check_torch_on(device)
    if backend not in ("auto", "numba"):
        return backend
    if device.type != "cpu":
        return "torch"
    return _numba_or_torch(backend)


def choose_integrals(backend: str, device: torch.device) -> Integrals:
    """The code for `logistic_mean`: Numba's, if the fit had that backend and it works here.

    The machine that opens a run may lack the backend that made it.
    """
    if backend != "numba" or device.type != "cpu" or _numba_fault():
        return IN_TORCH
    from nrr_torch.kernels.numba.logistic_mean import by_expansion, by_inversion

    return Integrals(by_expansion, by_inversion)


def _check_torch_on(device: torch.device) -> None:
    fault = torch_fault(device)
    if fault:
        raise NrrError(
            f"Torch {torch.__version__} cannot make the sampler's draws on {device} ({fault}). "
            "Upgrade torch to 2.12 or later, or use --device cpu (device='cpu')."
        )


def _numba_or_torch(backend: str) -> str:
    """Numba if it works. Otherwise "auto" falls back to torch, and "numba" is an error."""
    fault = _numba_fault()
    if fault is None:
        return "numba"
    if backend == "numba":
        raise NrrError(f"{fault} Run pip install -U numba, or use backend torch.")
    warn(f"{fault} Using the much slower torch backend.")
    return "torch"


def _numba_fault() -> str | None:
    """What goes wrong when Numba is asked for one random number, or None."""
    try:
        _numba_kernels(1).stream(0, range(1), 0).normal(1)
    except Exception as error:
        return f"Numba does not work here ({type(error).__name__}: {error})."
    return None


def _triton_or_torch(backend: str, device: torch.device) -> str:
    """Triton if it works. Otherwise "auto" falls back to torch, and "triton" is an error."""
    if device.type != "cuda":
        # The interpreter is for testing the kernels, which a self-check would only get ahead of.
        if device.type == "cpu" and _interpreted():
            return "triton"
        raise NrrError(
            f"The triton backend runs on a CUDA GPU, not on {device}. Use --device cuda "
            "(device='cuda'), or backend auto."
        )
    fault = triton_fault(device)
    if fault is None:
        return "triton"
    fault = f"The Triton kernels failed their self-check on {device} ({fault})."
    if backend == "triton":
        raise NrrError(f"{fault} Use backend torch.")
    warn(f"{fault} Using the slower torch backend.")
    return "torch"


def _interpreted() -> bool:
    try:
        from nrr_torch.kernels.triton.launch import INTERPRETED
    except ImportError:
        return False
    return INTERPRETED


@cache
def triton_fault(device: torch.device) -> str | None:
    """What is wrong with the Triton kernels on a device, or None. A process checks each once."""
    try:
        kernels = _triton_kernels(device)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "triton":
            return "Triton is not installed: pip install triton"
        return describe(error)
    with full_precision():
        return find_fault(kernels, device)


@cache
def torch_fault(device: torch.device) -> str | None:
    """What is wrong with plain torch, which lacks some operations on some devices, or None."""
    with full_precision():
        return find_fault(TorchKernels(device), device)


def _triton_kernels(device: torch.device) -> Kernels:
    from nrr_torch.kernels.triton.backend import TritonKernels

    return TritonKernels(device)


def _numba_kernels(threads: int) -> Kernels:
    from nrr_torch.kernels.numba.backend import NumbaKernels

    return NumbaKernels(threads)


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Set torch's thread count for a while."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def torch_settings() -> Iterator[None]:
    """For all of the package's arithmetic: full precision, and no more threads than cores."""
    with full_precision(), torch_threads(min(torch.get_num_threads(), usable_cores())):
        yield


@contextmanager
def open_kernels(backend: str, device: torch.device, threads: int | None) -> Iterator[Kernels]:
    """A backend's kernels, with the threads that they need."""
    backend = choose_backend(backend, device)
    threads = threads or usable_cores()
    threads_for_torch = threads
    if backend == "numba":
        kernels = _numba_kernels(threads)
        # Torch's idle threads would spin on the cores that the kernels need.
        threads_for_torch = 1
    elif backend == "triton":
        kernels = _triton_kernels(device)
    elif backend == "polyagamma":
        kernels = LibraryKernels(device)
    else:
        kernels = TorchKernels(device)
    try:
        with torch_threads(threads_for_torch), full_precision():
            yield kernels
    finally:
        kernels.close()
