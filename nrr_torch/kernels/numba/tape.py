"""What a CUDA graph is to a GPU: work that is recorded once, and replayed on the same memory.

A tape keeps only the calls that compute, and those give the same bits as they did at first. It
makes most from native code, without Python's lock, so several threads can play tapes at once.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nrr_torch.kernels.numba.compiling import Kernel, play
from nrr_torch.kernels.numba.lowering import in_place, lower_numpy, lower_torch
from nrr_torch.kernels.numba.memory import Pool
from nrr_torch.kernels.protocol import Work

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
        recorder.calls += lower_numpy(function, recorder.pool.unowned(arguments))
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
        replays.append(Tape(recorder.calls))
    return replays


class Tape:
    """Calls in their order. Each run of kernels among them becomes one call of `play`."""

    def __init__(self, calls: Sequence[partial]) -> None:
        # The calls keep the arrays alive.
        self.calls, self._steps = calls, list[Callable[[], object]]()
        for native, run in groupby(calls, lambda call: isinstance(call.func, Kernel)):
            steps = [*run]
            self._steps += [_together(steps)] if native else steps

    def __call__(self) -> None:
        for step in self._steps:
            step()


def _together(calls: Sequence[Any]) -> Callable[[], None]:
    notes = [call.func.note(*call.args) for call in calls]
    return partial(play, np.concatenate(notes), np.cumsum([0, *map(len, notes[:-1])]))


class _Recorder(TorchFunctionMode):
    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self.pool, self.calls = pool, list[partial]()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, options = function.__name__, kwargs or {}
        if name in _READS:
            raise RuntimeError(f"{name} reads a value that a replay would not read again")
        result = function(*args, **options)
        if in_place(name):
            out = args[0]
        elif isinstance(result, Tensor) and not _is_view(result, args):
            values = result.numpy()
            home = self.pool.take(values.shape, values.dtype, values.strides)
            out = result = torch.from_numpy(home).copy_(result)
        else:
            return result
        self.calls += lower_torch(function, *self.pool.unowned([args, options, out]))
        return result


def _is_view(result: Tensor, args: Sequence[Any]) -> bool:
    if not (args and isinstance(args[0], Tensor)):
        return False
    return result.untyped_storage().data_ptr() == args[0].untyped_storage().data_ptr()
