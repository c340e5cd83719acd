"""What a CUDA graph is to a GPU: work that is recorded once, and replayed on the same memory.

On a small cohort a sixth of a sweep goes on Python, on views and on allocation, all on one
thread. A tape keeps only the calls that compute, and those give the same bits as they did at first.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nrr_torch.kernels.numba.memory import Pool
from nrr_torch.kernels.protocol import Work

# IEEE 754 fixes these results, and NumPy takes a fraction of torch's time to get started.
_EXACT: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "square": np.square,
    "lt": np.less,
    "ne": np.not_equal,
}
_COPIES = {"clone", "contiguous", "double", "float", "long", "to"}
# Torch's own functions of these names take `out`.
_WITH_OUT = {"clamp", "exp", "gather", "index_select", "log", "sqrt", "stack", "sum"}
_READS = {"__bool__", "__float__", "__index__", "__int__", "item", "tolist"}
_RECORDING: ContextVar["_Recorder | None"] = ContextVar("recording", default=None)


def empty(shape: Sequence[int], dtype: Any = np.float32) -> np.ndarray:
    """`np.empty`, but from the shared memory of any tapes that are being recorded."""
    recorder = _RECORDING.get()
    return recorder.pool.take(shape, dtype) if recorder else np.empty(shape, dtype)


def perform(function: Callable[..., object], *arguments: Any) -> None:
    """Make a call that leaves its results in its arguments, and add it to any tape.

    Torch's calls are recorded by themselves. Any other work on values must go through here.
    """
    if recorder := _RECORDING.get():
        recorder.calls.append(partial(function, *recorder.pool.unowned(arguments)))
    function(*arguments)


def record(works: Sequence[Work]) -> list[Work]:
    """Do each piece of work, and give the functions that replay them, as `Capturing` asks."""
    pool, replays = Pool(), list[Work]()
    for work in works:
        token = _RECORDING.set(recorder := _Recorder(pool))
        try:
            with recorder:
                work()
        finally:
            _RECORDING.reset(token)
        replays.append(recorder.replay)
    return replays


class _Recorder(TorchFunctionMode):
    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self.pool, self.calls = pool, list[Callable[[], object]]()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, options = function.__name__, kwargs or {}
        if name in _READS:
            raise RuntimeError(f"{name} reads a value that a replay would not read again")
        result = function(*args, **options)
        if _in_place(name):
            out = args[0]
        elif isinstance(result, Tensor) and not _is_view(result, args):
            values = result.numpy()
            home = self.pool.take(values.shape, values.dtype, values.strides)
            out = result = torch.from_numpy(home).copy_(result)
        else:
            return result
        self.calls.append(_again(function, *self.pool.unowned([args, options, out])))
        return result

    def replay(self) -> None:
        with np.errstate(all="ignore"):
            for call in self.calls:
                call()


def _in_place(name: str) -> bool:
    return name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


def _is_view(result: Tensor, args: Sequence[Any]) -> bool:
    if not (args and isinstance(args[0], Tensor)):
        return False
    return result.untyped_storage().data_ptr() == args[0].untyped_storage().data_ptr()


def _again(function: Any, args: Any, options: dict[str, Any], out: Tensor) -> Callable[[], object]:
    """The cheapest call that puts what `function` gives in `out`."""
    name, target = function.__name__.strip("_"), out.numpy()
    arrays = [x.numpy() if isinstance(x, Tensor) else x for x in args]
    if name == "rsub":
        name, arrays = "sub", arrays[::-1]
    # Where types are mixed, the two libraries promote them differently.
    kinds = {x.dtype for x in args if isinstance(x, Tensor)} | ({out.dtype} - {torch.bool})
    if name in _EXACT and len(kinds) == 1 and not options:
        return partial(_EXACT[name], *arrays, target)
    if name in _COPIES or name == "copy":
        return partial(np.copyto, target, arrays[name == "copy"], "unsafe")
    if name == "cat" and not options:
        axis = args[1] if len(args) > 1 else 0
        return partial(np.concatenate, [x.numpy() for x in args[0]], axis, target)
    if _in_place(function.__name__):
        return partial(function, *args, **options)
    if name in _WITH_OUT:
        return partial(getattr(torch, name), *args, **options, out=out)
    return lambda: out.copy_(function(*args, **options))
