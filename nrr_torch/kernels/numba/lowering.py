"""Torch's and NumPy's calls as calls of kernels, wherever a kernel is sure to give the same bits.

Sums, roots, exponentials and logarithms are left to torch: theirs depend on its build.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nrr_torch.kernels.numba.elementwise import elementwise, gather

_DTYPES = {torch.bool, torch.int64, torch.float32, torch.float64}
# Indices that give a view.
_PLAIN_INDICES = (slice, int, type(...))
_COPIES = {"clone", "contiguous", "double", "flatten", "float", "long", "reshape", "to"}
_CONSTANTS = {"new_ones": 1, "new_zeros": 0, "ones_like": 1, "zeros_like": 0}
_COMPARISONS = {"lt", "ne"}
# Torch's own functions of these names take `out`.
_WITH_OUT = {"argmax", "cumsum", "exp", "log", "mean", "sqrt", "sum"}


def in_place(name: str) -> bool:
    """Whether torch's function of this name writes to its first argument."""
    return name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


def lower_numpy(function: Callable[..., object], arguments: Any) -> list[partial]:
    """The cheapest calls that do what `function` does to its arguments."""
    if function is np.copyto:
        out, source = arguments
        return elementwise("copy", out, source)
    if function is np.add:
        left, right, out = arguments
        return elementwise("add", out, left, right)
    return [partial(function, *arguments)]


def lower_torch(function: Any, args: Any, options: dict[str, Any], out: Tensor) -> list[partial]:
    """The cheapest calls that put what `function` gives in `out`."""
    name = function.__name__
    calls = _as_kernels(name.strip("_"), args, options, out.numpy())
    if calls is not None:
        return calls
    if in_place(name):
        return [partial(function, *args, **options)]
    if name in _WITH_OUT:
        return [partial(getattr(torch, name), *args, **options, out=out)]
    return [partial(lambda: out.copy_(function(*args, **options)))]


def _as_kernels(
    name: str, args: Any, options: dict[str, Any], out: np.ndarray
) -> list[partial] | None:
    """Calls of kernels that give the bits of torch's function `name`, or None if none is known."""
    if any(isinstance(arg, Tensor) and arg.dtype not in _DTYPES for arg in args):
        return None
    # The kernels make truth values by comparing, and do no arithmetic on them.
    if (out.dtype == bool) != (name in _COMPARISONS):
        return None

    given = [arg.numpy() if isinstance(arg, Tensor) else arg for arg in args]
    if name in _COPIES:
        return elementwise("copy", out.reshape(given[0].shape), given[0])
    if name in _CONSTANTS:
        return elementwise("copy", out, _CONSTANTS[name])
    if options:
        return _with_options(name, given, options, out)

    call: list[Any] = [name, *given]
    match call:
        case "add" | "sub" | "mul" | "div", x, y if _result_type(*args) in (out.dtype, np.int64):
            return elementwise(name, out, x, y)
        case "rsub", x, y:
            return elementwise("sub", out, y, x)
        case "lt" | "ne", x, y:
            return elementwise(name, out, x, y, dtype=_result_type(*args))
        case "neg", x:
            return elementwise("mul", out, x, -1)
        case "square", x:
            return elementwise("mul", out, x, x)
        case ("abs", _) | ("where", _, _, _):
            return elementwise(name, out, *given)
        case "copy", _, source:
            return elementwise("copy", out, source)
        case "setitem", _, tuple(indices), source if _give_a_view(indices):
            return elementwise("copy", args[0][indices].numpy(), source)
        case "gather", source, axis, places:
            return gather(out, source, axis % out.ndim, places)
        case "index_select", source, axis, places:
            axis %= out.ndim
            later_axes = [1] * (out.ndim - axis - 1)
            return gather(out, source, axis, places.reshape(-1, *later_axes))
        case "cat", parts, *rest:
            return _concatenate(parts, rest[0] if rest else 0, out)
        case "stack", parts, *rest:
            axis = rest[0] if rest else 0
            return _concatenate([part.unsqueeze(axis) for part in parts], axis, out)
    return None


def _with_options(
    name: str, given: list[Any], options: dict[str, Any], out: np.ndarray
) -> list[partial] | None:
    """The calls with keywords that are lowered: a clamp on one side, and one zero of padding."""
    if name == "clamp" and len(given) == 1 and len(options) == 1:
        [(side, limit)] = options.items()
        return elementwise(side, out, given[0], limit)
    if name == "pad" and options == {"mode": "constant", "value": None} and given[1] == (0, 1):
        return elementwise("copy", out[..., :-1], given[0]) + elementwise("copy", out[..., -1], 0)
    return None


def _concatenate(parts: list[Tensor], axis: int, out: np.ndarray) -> list[partial]:
    ends = np.cumsum([part.shape[axis] for part in parts], dtype=int)
    destinations = np.split(out, ends[:-1], axis)
    calls = []
    for destination, part in zip(destinations, parts, strict=True):
        calls += elementwise("copy", destination, part.numpy())
    return calls


def _give_a_view(indices: tuple) -> bool:
    return all(type(index) in _PLAIN_INDICES for index in indices)


def _result_type(first: Any, second: Any) -> np.dtype:
    """The type in which torch would combine the two."""
    return torch.empty(0, dtype=torch.result_type(first, second)).numpy().dtype
