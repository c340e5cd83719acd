"""A quick test of a backend on the machine at hand, against the torch reference on the CPU."""

import math
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from nrr_torch.cohort.pairs import pair_count
from nrr_torch.kernels.protocol import Kernels
from nrr_torch.kernels.reference import TorchKernels
from nrr_torch.model.link import Link

# No size is a whole number of tiles, and the regions and subjects each fill more than one.
_CHAINS, _REGIONS, _RANK, _SUBJECTS, _FEATURES, _CELLS = 2, 19, 6, 35, 3, 4
# Of the largest value. float32 keeps within a tenth of this, and TF32 does not keep to it.
_TOLERANCE = 1e-4
# Right draws pass each limit but once in 1e8, and the seed is fixed.
_STANDARD_ERRORS = 6.0
_CPU = torch.device("cpu")


def find_fault(kernels: Kernels, device: torch.device) -> str | None:
    """The first thing that the kernels get wrong or fail at, in words, or None."""
    try:
        with torch.no_grad():
            return next(_faults(kernels, device), None)
    except Exception as error:
        return describe(error)


def describe(error: Exception) -> str:
    """An error in one line. A compiler's can run to pages, and ends with the cause."""
    lines = str(error).strip().splitlines() or [""]
    shown = lines[0] if len(lines) == 1 else f"{lines[0]} ... {lines[-1].strip()}"
    return f"{type(error).__name__}: {shown[:300]}"


def _faults(kernels: Kernels, device: torch.device) -> Iterator[str]:
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32)

    def moved(value: Any) -> Any:
        if isinstance(value, Link):
            return replace(value, **{f.name: moved(getattr(value, f.name)) for f in fields(value)})
        return value.to(device) if isinstance(value, Tensor) else value

    pairs, rows = pair_count(_REGIONS), (_CHAINS, _REGIONS, _RANK, _SUBJECTS)
    link = Link(
        coordinates=normal(*rows) * 0.7,
        pair_effects=normal(_CHAINS, _FEATURES, pairs),
        features=normal(_FEATURES, _SUBJECTS),
        cell_effects=normal(_CHAINS, _CELLS, _SUBJECTS),
        cell=torch.arange(pairs) % _CELLS,
    )
    signs = torch.randint(-1, 2, (pairs, _SUBJECTS), generator=generator, dtype=torch.int8)
    reference = TorchKernels(_CPU)
    reference.observe(signs)
    kernels.observe(signs)
    augmented = kernels.augment(moved(link), kernels.stream(0, range(_CHAINS), 0))
    dense = [each.cpu() for each in kernels.unpack(augmented)]
    yield from _weight_faults(dense[0], link.values(), signs != 0)
    yield from _stream_faults(kernels, device)

    root, regions = normal(_CHAINS, 5, _RANK, 2 * _RANK), rows[:2]
    sides = normal(2, _CHAINS, _RANK, 2, 5)
    coupling = normal(*regions, _REGIONS) * (1 - torch.eye(_REGIONS, dtype=torch.float32))
    weighted = {
        "draw_rows": (link, normal(*rows), 1 + normal(*regions).abs(), normal(*rows), -0.8),
        "pair_sums": (link,),
        "cell_sums": (link,),
    }
    plain = {
        "score": (link,),
        "score_scaled": (link, normal(_CHAINS).sigmoid()),
        "score_shifted": (link, normal(_CHAINS, pairs)),
        "flip_switches": (normal(*regions), coupling, (normal(*regions) > 0).float()),
        "draw_gaussian": ((root @ root.mT).movedim(1, -1), *sides),
    }
    for name, arguments in (weighted | plain).items():
        ours, theirs = ([augmented], [dense]) if name in weighted else ([], [])
        found = getattr(kernels, name)(*ours, *map(moved, arguments))
        expected = getattr(reference, name)(*theirs, *arguments)
        # A result is a tuple of tensors, or a tensor of chains. Each part has a scale of its own.
        for part, right in zip(found, expected, strict=True):
            error = float((part.cpu() - right).abs().max() / right.abs().max().clamp(min=1))
            if not error <= _TOLERANCE:
                yield f"{name} differs from the reference by {error:.1e} of its largest value"


def _off(values: Tensor) -> bool:
    """Whether independent values are too far from a mean of 0. NaN is."""
    error = values.double().std() / math.sqrt(values.numel())
    return not values.double().mean().abs() < _STANDARD_ERRORS * error


def _weight_faults(weight: Tensor, tilt: Tensor, seen: Tensor) -> Iterator[str]:
    if (weight[:, ~seen] != 0).any():
        yield "an edge that is not observed has a weight"
    omega, half = weight[:, seen].double(), tilt[:, seen].double() / 2
    mean = half.tanh() / (4 * half)
    laplace = half.cosh() / (half.square() + 1 / mean).sqrt().cosh()
    if _off(omega / mean - 1) or _off((-2 * omega / mean).exp() - laplace):
        yield "the weights do not follow the Polya-Gamma law"


def _stream_faults(kernels: Kernels, device: torch.device) -> Iterator[str]:
    rng, count = kernels.stream(0, range(_CHAINS), 1), 8192
    shape = torch.tensor([2.5], dtype=torch.float32)
    rate = torch.ones(_CHAINS, count, dtype=torch.float32, device=device)
    uniforms = {
        "normal": torch.special.ndtr(rng.normal(count).cpu()),
        "uniform": rng.uniform(count).cpu(),
        "gamma": torch.special.gammainc(shape, rng.gamma(shape.to(device), rate).cpu()),
    }
    for law, values in uniforms.items():
        centred = values - 0.5
        if _off(centred) or _off(centred.square() - 1 / 12) or _off(centred.prod(0)):
            yield f"the {law} draws do not follow their law"
