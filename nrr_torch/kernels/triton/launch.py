"""Declaring and starting kernels.

The interpreter and the compiler must both accept each kernel, and they differ. The compiler turns
a size of 1 inside a tuple into a constant, which has no methods. It also lets no name change its
type in a run-time loop, and makes a tensor of any number that is assigned to a name.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

# Triton reads TRITON_INTERPRET as each function is declared, its own included.
INTERPRETED = not isinstance(tl.sum, triton.JITFunction)


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, without compiling again for each alignment of a pointer or a number."""
    parameters = inspect.signature(function).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.annotation is tl.tensor]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


def tile(size: int, on_gpu: int) -> int:
    """How much of an axis of this `size` one program takes.

    The interpreter pays by the program, so it takes more. No random number depends on the choice.
    """
    if not INTERPRETED:
        return on_gpu
    return max(on_gpu, min(triton.next_power_of_2(size), 512 * on_gpu))


def launch(
    function: Any, device: torch.device, grid: tuple[int, ...], *arguments: Any, warps: int = 4
) -> None:
    """Queue a kernel on the current stream of `device`, which need not be the current device."""
    # The interpreter computes in NumPy, which would warn of overflows that the kernels allow for.
    with torch.cuda.device(device if device.type == "cuda" else -1), np.errstate(all="ignore"):
        # With more stages, a load could be moved ahead of the store that it must follow.
        function[grid](*arguments, num_warps=warps, num_stages=1, enable_fp_fusion=True)
