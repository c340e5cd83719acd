"""Whole chains of any model on torch's meta device, which has shapes and types but no values."""

import weakref
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from nrr_torch.kernels.reference import TorchKernels, TorchStream
from nrr_torch.models import model_of

META = torch.device("meta")


class MetaKernels(TorchKernels):
    def stream(self, seed, chains, sweep):
        """The meta device has no generator of its own, and takes the CPU's."""
        rng = TorchStream(seed, chains, sweep, torch.device("cpu"))
        rng._device = META
        return rng


class Ledger(TorchDispatchMode):
    """The operations on the device, the types of its tensors, and the most bytes alive at once."""

    def __init__(self, device):
        super().__init__()
        self.device = device
        self.operations, self.types, self.peak = set(), set(), 0
        self._alive, self._rejecting = {}, False

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if operation is torch.ops.aten.nonzero.default and arguments[0].is_meta:
            # Half of the Polya-Gamma proposals are rejected, the worst case, and then none.
            self._rejecting = not self._rejecting
            count = len(arguments[0]) // 2 * self._rejecting
            result = torch.empty(count, 1, dtype=torch.long, device=META)
        else:
            result = operation(*arguments, **options or {})
        for tensor in tree_leaves(result):
            if torch.is_tensor(tensor) and tensor.device == self.device:
                self.operations.add(operation)
                self.types.add(tensor.dtype)
                if (key := id(storage := tensor.untyped_storage())) not in self._alive:
                    self._alive[key] = storage.nbytes()
                    weakref.finalize(storage, self._alive.pop, key)
                    self.peak = max(self.peak, sum(self._alive.values()))
        return result


@contextmanager
def kernels_on(backend, device):
    if backend == "torch":
        yield (MetaKernels if device == META else TorchKernels)(device)
        return
    from triton.runtime import KernelInterface

    from nrr_torch.kernels.triton.backend import TritonKernels

    with patch.object(KernelInterface, "__getitem__", lambda *_: lambda *_, **__: None):
        yield TritonKernels(META)


def placed(problem, **settings):
    return replace(problem, settings=replace(problem.settings, **settings))


def trace(problem, device=META):
    """The ledger of a start, of sweeps that make every update, and of keeping their draws.

    A sampler that reads values while it is set up can be traced on the CPU instead.
    """
    chains = range(problem.settings.chains)
    with kernels_on(problem.settings.backend, device) as kernels, Ledger(device) as ledger:
        sampler = model_of(problem).sampler(device)
        sampler.bind(kernels)
        state, total = sampler.start(sampler.stream(chains, 0)), sampler.new_total()
        for number in (1, 2, 3)[: sampler.period]:
            state, _ = sampler.sweep(state, sampler.stream(chains, number), number)
        sampler.draw(state)
        sampler.log_likelihood(state, total)
    return ledger
