"""What a sweep asks of a device, seen on torch's meta device.

Its tensors hold no values, so reading one raises an error. Every operation is also watched for a
CPU tensor, which the meta device would sometimes allow.
"""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from nrr_torch.models.latent.step import Step
from nrr_torch.models.latent.sweep import PERIOD, sweep
from tests.kernels.devices import needs_triton
from tests.kernels.meta import META, MetaKernels
from tests.kernels.sweeps import CHAINS, KINDS, one_sweep, small_problem, start_on

pytestmark = pytest.mark.slow


class Watch(TorchDispatchMode):
    """Lists each operation but views and allocations, with its arguments that are not tensors."""

    def __init__(self, rejections=()):
        super().__init__()
        self.launches, self.rejections = [], list(rejections)

    def note(self, name, *given):
        leaves = tree_leaves(given)
        assert all(x.is_meta for x in leaves if torch.is_tensor(x)), f"{name} has a CPU tensor"
        return name, [repr(x) for x in leaves if not torch.is_tensor(x)]

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if operation is torch.ops.aten.nonzero.default and self.rejections:
            result = torch.empty(self.rejections.pop(0), 1, dtype=torch.long, device=META)
        else:
            result = operation(*arguments, **options or {})
        noted = self.note(str(operation), arguments, options, result)
        if not operation.is_view and "empty" not in noted[0]:
            self.launches.append(noted)
        return result


@pytest.mark.parametrize("kind", KINDS)
def test_the_torch_path_stays_on_the_device_and_reads_only_counts_of_rejections(kind):
    kernels = MetaKernels(META)
    model, state = start_on(small_problem(kind), kernels, META)
    # Between them, these make every update.
    for number in (1, 2, 3):
        with Watch(rejections=[7, 2, 0]) as watch:
            state = one_sweep(model, kernels, state, number)
            kernels.score(
                model.predictor(state), state.shared.new_zeros(model.pairs, model.subjects)
            )
        assert watch.rejections == ([] if not model.family.weighted else [7, 2, 0])


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x * torch.ones(()),
        lambda x: x[torch.arange(2)],
        lambda x: x.sum().item(),
        lambda x: x.cpu(),
        lambda x: x[x > 0],
    ],
)
def test_the_watch_catches_a_stray_tensor_or_a_read(fault):
    with pytest.raises((AssertionError, RuntimeError, NotImplementedError)), Watch():
        fault(torch.ones(3, device=META))


def triton_launches(kind, regions, numbers, monkeypatch):
    from triton.runtime import KernelInterface

    from nrr_torch.kernels.triton.backend import TritonKernels

    def listed(kernel, grid):
        return lambda *given, **_: watch.launches.append(watch.note(kernel.__name__, given))

    monkeypatch.setattr(KernelInterface, "__getitem__", listed)
    kernels, watch, found = TritonKernels(META), Watch(), []
    model, state = start_on(small_problem(kind, regions), kernels, META)
    # The first use of a linear predictor makes its tables.
    kernels.score(model.predictor(state))
    for number in numbers:
        watch = Watch()
        with watch:
            rng = kernels.stream(0, CHAINS, number)
            watch.launches.clear()
            sweep(state, Step(model, kernels, rng, number))
        found.append(watch.launches)
    return found


@needs_triton
@pytest.mark.parametrize("kind", KINDS)
def test_a_triton_sweep_reads_nothing_and_its_launches_do_not_grow(kind, monkeypatch):
    few, many = (triton_launches(kind, regions, (1, 2, 3), monkeypatch) for regions in (4, 150))
    for small, large in zip(few, many, strict=True):
        assert [name for name, _ in small] == [name for name, _ in large]
        assert [name for name, _ in small].count("draw_rows") == 1


@needs_triton
@pytest.mark.parametrize("kind", ["paper", "default"])
def test_a_sweeps_number_reaches_its_launches_only_as_the_phase(kind, monkeypatch):
    """So the graph that was captured for a phase is right for every sweep of that phase."""
    later = range(100_001 * PERIOD, 100_002 * PERIOD)
    launches = triton_launches(kind, 4, [*range(PERIOD), *later], monkeypatch)
    for early, late in zip(launches[:PERIOD], launches[PERIOD:], strict=True):
        assert early == late
    assert launches[0] != launches[1]
