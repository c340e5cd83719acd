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

# Torch's methods that hand a value to Python, which could then branch on it.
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
    recorder = _RECORDING.get()
    if recorder:
        recorder.calls += lower_numpy(function, recorder.pool.unowned(arguments))
    function(*arguments)


def record(works: Sequence[Work]) -> list[Work]:
    """Do each piece of work, and give the functions that replay them, as `Capturing` asks."""
    pool = Pool()
    tapes: list[Work] = []
    for work in works:
        recorder = _Recorder(pool)
        token = _RECORDING.set(recorder)
        try:
            with recorder:
                work()
        finally:
            _RECORDING.reset(token)
        tapes.append(Tape(recorder.calls))
    return tapes


class Tape:
    """Calls in their order. Each run of kernels among them becomes one call of `play`."""

    def __init__(self, calls: Sequence[partial]) -> None:
        # A note has only addresses, so the calls are kept to keep their arrays alive.
        self.calls = calls
        self._steps: list[Callable[[], object]] = []
        for are_kernels, consecutive in groupby(calls, lambda call: isinstance(call.func, Kernel)):
            if are_kernels:
                self._steps.append(_as_one_call(list(consecutive)))
            else:
                self._steps.extend(consecutive)

    def __call__(self) -> None:
        for step in self._steps:
            step()


def _as_one_call(kernel_calls: Sequence[Any]) -> Callable[[], None]:
    notes = [call.func.note(*call.args) for call in kernel_calls]
    lengths = [len(note) for note in notes]
    starts = np.cumsum([0, *lengths[:-1]])
    return partial(play, np.concatenate(notes), starts)


class _Recorder(TorchFunctionMode):
    """While it is entered, torch sends it every call. It makes each, and keeps those that write."""

    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self.pool = pool
        self.calls: list[partial] = []

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = function.__name__
        if name in _READS:
            raise RuntimeError(f"{name} reads a value that a replay would not read again")
        options = kwargs or {}
        result = function(*args, **options)
        if in_place(name):
            written = args[0]
        elif isinstance(result, Tensor) and not _is_view(result, args):
            result = self._moved_to_pool(result)
            written = result
        else:
            # A view or a shape needs no replay.
            return result
        args, options, written = self.pool.unowned([args, options, written])
        self.calls += lower_torch(function, args, options, written)
        return result

    def _moved_to_pool(self, tensor: Tensor) -> Tensor:
        """A copy with the same strides, at the address where every replay will put it."""
        values = tensor.numpy()
        home = self.pool.take(values.shape, values.dtype, values.strides)
        return torch.from_numpy(home).copy_(tensor)


def _is_view(result: Tensor, args: Sequence[Any]) -> bool:
    if not (args and isinstance(args[0], Tensor)):
        return False
    return result.untyped_storage().data_ptr() == args[0].untyped_storage().data_ptr()
