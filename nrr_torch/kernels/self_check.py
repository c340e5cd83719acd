"""A quick test of a backend on the machine at hand, against the torch reference on the CPU."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nrr_torch.cohort.pairs import pair_count
from nrr_torch.kernels.protocol import Kernels
from nrr_torch.kernels.reference import TorchKernels
from nrr_torch.model.link import GroupTerm, Link, Noise

# No size is a whole number of tiles, and the regions and subjects each fill more than one.
_CHAINS, _REGIONS, _RANK, _SUBJECTS, _FEATURES, _CELLS, _GROUPS = 2, 19, 6, 35, 4, 3, 5
# Of the largest value. float32 keeps within a tenth of this, and TF32 does not keep to it.
_TOLERANCE = 1e-4
# Right draws pass each limit but once in 1e8, and the seed is fixed.
_STANDARD_ERRORS = 6.0
_CPU = torch.device("cpu")


def find_fault(kernels: Kernels, device: torch.device) -> str | None:
    """The first thing that the kernels get wrong or fail at, in words, or None."""
    try:
        trial = _Trial(kernels, device)
        checks = (_stream_faults, _binary_faults, _weighted_faults, _small_faults)
        return next((fault for check in checks for fault in check(trial)), None)
    except Exception as error:
        return describe(error)


def describe(error: Exception) -> str:
    """An error in one line. A compiler's can run to pages, and ends with the cause."""
    lines = str(error).strip().splitlines() or [""]
    shown = lines[0] if len(lines) == 1 else f"{lines[0]} ... {lines[-1].strip()}"
    return f"{type(error).__name__}: {shown[:300]}"


class _Trial:
    """Random inputs on the host, and the two sets of kernels that are given them."""

    def __init__(self, kernels: Kernels, device: torch.device) -> None:
        self.kernels, self.reference, self.device = kernels, TorchKernels(_CPU), device
        self._generator = torch.Generator().manual_seed(0)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float32)

    def link(self, regions: int, directed: bool) -> Link:
        pairs = pair_count(regions, directed)
        return Link(
            coordinates=self.normal(_CHAINS, regions * (1 + directed), _RANK, _SUBJECTS) * 0.7,
            pair_effects=self.normal(_CHAINS, _FEATURES, pairs),
            features=self.normal(_FEATURES, _SUBJECTS),
            cell_effects=self.normal(_CHAINS, _CELLS, _SUBJECTS),
            cell=torch.arange(pairs) % _CELLS,
            directed=directed,
        )

    def row_arguments(self, link: Link) -> tuple[Any, ...]:
        shape = link.coordinates.shape
        return (
            link,
            self.normal(*shape),
            1 + self.normal(*shape[:2]).abs(),
            self.normal(*shape),
            -0.8,
        )

    def observe(self, edges: Tensor) -> None:
        self.reference.observe(edges)
        self.kernels.observe(edges)

    def moved(self, value: Any) -> Any:
        if isinstance(value, Link):
            return Link(**{name: self.moved(each) for name, each in vars(value).items()})
        if isinstance(value, Noise | GroupTerm):
            return type(value)(*map(self.moved, value))
        return value.to(self.device) if isinstance(value, Tensor) else value

    def compare(self, name: str, *arguments: Any, augmented: Any = None) -> Iterator[str]:
        """`augmented` is in the kernels' own layout. The reference is given the same numbers."""
        ours, theirs = list(map(self.moved, arguments)), list(arguments)
        if augmented is not None:
            ours.insert(0, augmented)
            theirs.insert(0, [each.cpu() for each in self.kernels.unpack(augmented)])
        found, expected = getattr(self.kernels, name)(*ours), getattr(self.reference, name)(*theirs)
        # A result is a tuple of tensors, or a tensor of chains. Each part has a scale of its own.
        for part, right in zip(found, expected, strict=True):
            error = float((part.cpu() - right).abs().max() / right.abs().max().clamp(min=1))
            if not error <= _TOLERANCE:
                yield f"{name} differs from the reference by {error:.1e} of its largest value"


def _binary_faults(trial: _Trial) -> Iterator[str]:
    kernels, link = trial.kernels, trial.link(_REGIONS, directed=False)
    signs = (trial.normal(len(link.cell), _SUBJECTS) * 2).clamp(-1, 1).to(torch.int8)
    trial.observe(signs)
    augmented = kernels.augment(trial.moved(link), kernels.stream(0, range(_CHAINS), 0))
    yield from _weight_faults(kernels.unpack(augmented)[0].cpu(), link.values(), signs != 0)
    yield from trial.compare("draw_rows", *trial.row_arguments(link), augmented=augmented)
    yield from trial.compare("pair_sums", link, augmented=augmented)
    yield from trial.compare("cell_sums", link, augmented=augmented)
    yield from trial.compare("score", link)
    yield from trial.compare("score_scaled", link, trial.normal(_CHAINS).sigmoid())
    yield from trial.compare("score_shifted", link, trial.normal(_CHAINS, len(link.cell)))


def _weighted_faults(trial: _Trial) -> Iterator[str]:
    """With all that the binary case lacks: directed pairs, groups and noise."""
    kernels, link = trial.kernels, trial.link(3, directed=True)
    pairs, group = len(link.cell), torch.arange(_SUBJECTS) % _GROUPS
    noise = Noise(trial.normal(_CHAINS, pairs).exp(), counted=False)
    link = replace(
        link, noise=noise, grouped=GroupTerm(trial.normal(_CHAINS, _GROUPS, pairs), group)
    )
    trial.observe(trial.normal(pairs, _SUBJECTS))
    values = kernels.impute(trial.moved(link), kernels.stream(0, range(_CHAINS), 0))[0]
    augmented = kernels.weigh(values, trial.moved(noise.precision))
    yield from trial.compare("draw_rows", *trial.row_arguments(link), augmented=augmented)
    yield from trial.compare("edge_sums", link, augmented=augmented)
    yield from trial.compare("score", link)


def _small_faults(trial: _Trial) -> Iterator[str]:
    threshold, signs = trial.normal(2, _CHAINS, _REGIONS)
    coupling = trial.normal(_CHAINS, _REGIONS, _REGIONS).tril(-1)
    yield from trial.compare(
        "flip_switches", threshold, coupling + coupling.mT, (signs > 0).float()
    )
    root, sides = trial.normal(_CHAINS, 5, _RANK, 2 * _RANK), trial.normal(2, _CHAINS, _RANK, 2, 5)
    yield from trial.compare("draw_gaussian", (root @ root.mT).movedim(1, -1), *sides)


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


def _stream_faults(trial: _Trial) -> Iterator[str]:
    rng, count, device = trial.kernels.stream(0, range(_CHAINS), 1), 8192, trial.device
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
