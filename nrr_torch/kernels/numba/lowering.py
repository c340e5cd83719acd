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

_KINDS = {torch.bool, torch.int64, torch.float32, torch.float64}
_PLAIN_PLACES = (slice, int, type(...))
_COPIES = {"clone", "contiguous", "double", "flatten", "float", "long", "reshape", "to"}
_CONSTANTS = {"new_ones": 1, "new_zeros": 0, "ones_like": 1, "zeros_like": 0}
# Torch's own functions of these names take `out`.
_WITH_OUT = {"argmax", "cumsum", "exp", "log", "mean", "sqrt", "sum"}


def in_place(name: str) -> bool:
    return name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


def lower_numpy(function: Callable[..., object], arguments: Any) -> list[partial]:
    if function is np.copyto:
        return elementwise("copy", *arguments)
    if function is np.add:
        return elementwise("add", arguments[2], *arguments[:2])
    return [partial(function, *arguments)]


def lower_torch(function: Any, args: Any, options: dict[str, Any], out: Tensor) -> list[partial]:
    """The cheapest calls that put what `function` gives in `out`."""
    name = function.__name__
    if (calls := _exact(name.strip("_"), args, options, out.numpy())) is not None:
        return calls
    if in_place(name):
        return [partial(function, *args, **options)]
    if name in _WITH_OUT:
        return [partial(getattr(torch, name), *args, **options, out=out)]
    return [partial(lambda: out.copy_(function(*args, **options)))]


def _exact(name: str, args: Any, options: dict[str, Any], out: np.ndarray) -> list[partial] | None:
    given = [x.numpy() if isinstance(x, Tensor) else x for x in args]
    kinds = {x.dtype for x in args if isinstance(x, Tensor)}
    if kinds - _KINDS or (out.dtype == bool) != (name in ("lt", "ne")):
        return None
    if name in _COPIES:
        return elementwise("copy", out.reshape(given[0].shape), given[0])
    if name in _CONSTANTS:
        return elementwise("copy", out, _CONSTANTS[name])
    if name == "clamp" and len(given) == len(options) == 1:
        [(side, limit)] = options.items()
        return elementwise(side, out, given[0], limit)
    if name == "pad" and options == {"mode": "constant", "value": None} and given[1] == (0, 1):
        return elementwise("copy", out[..., :-1], given[0]) + elementwise("copy", out[..., -1], 0)
    if options:
        return None
    call: list[Any] = [name, *given]
    match call:
        case "add" | "sub" | "mul" | "div", x, y if _common(*args) in (out.dtype, np.int64):
            return elementwise(name, out, x, y)
        case "rsub", x, y:
            return elementwise("sub", out, y, x)
        case "lt" | "ne", x, y:
            return elementwise(name, out, x, y, dtype=_common(*args))
        case "neg", x:
            return elementwise("mul", out, x, -1)
        case "square", x:
            return elementwise("mul", out, x, x)
        case ("abs", _) | ("where", _, _, _):
            return elementwise(name, out, *given)
        case "copy", _, x:
            return elementwise("copy", out, x)
        case "setitem", _, tuple(places), x if all(type(p) in _PLAIN_PLACES for p in places):
            return elementwise("copy", args[0][places].numpy(), x)
        case "gather", x, axis, places:
            return gather(out, x, axis % out.ndim, places)
        case "index_select", x, axis, places:
            axis %= out.ndim
            return gather(out, x, axis, places.reshape(-1, *[1] * (out.ndim - axis - 1)))
        case "cat" | "stack", parts, *rest:
            axis = rest[0] if rest else 0
            parts = [(x.unsqueeze(axis) if name == "stack" else x).numpy() for x in parts]
            homes = np.split(out, np.cumsum([x.shape[axis] for x in parts[:-1]], dtype=int), axis)
            return [y for x in zip(homes, parts, strict=True) for y in elementwise("copy", *x)]
    return None


def _common(first: Any, second: Any) -> np.dtype:
    """The type in which torch would combine the two."""
    return torch.empty(0, dtype=torch.result_type(first, second)).numpy().dtype
