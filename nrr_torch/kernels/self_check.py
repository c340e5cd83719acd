"""A quick test of a backend on the machine at hand, against the torch reference on the CPU."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nrr_torch.cohort.pairs import pair_count
from nrr_torch.design import weighted
from nrr_torch.kernels.predictor import GroupTerm, LinearPredictor, Noise
from nrr_torch.kernels.protocol import BlockLadder, Groups, Kernels
from nrr_torch.kernels.reference import TorchKernels, has_float64, widest
from nrr_torch.kernels.rotations import plane_rounds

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
        return next(_faults(_Trial(kernels, device)), None)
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

    def predictor(self, regions: int, rank: int, grouped: bool) -> LinearPredictor:
        """One with groups is also directed."""
        pairs, group = pair_count(regions, grouped), torch.arange(_SUBJECTS) % _GROUPS
        return LinearPredictor(
            coordinates=self.normal(_CHAINS, regions * (1 + grouped), rank, _SUBJECTS) * 0.7,
            pair_effects=self.normal(_CHAINS, _FEATURES, pairs),
            features=self.normal(_FEATURES, _SUBJECTS),
            cell_effects=self.normal(_CHAINS, _CELLS, _SUBJECTS),
            cell=torch.arange(pairs) % _CELLS,
            directed=grouped,
            grouped=GroupTerm(self.normal(_CHAINS, _GROUPS, pairs), group) if grouped else None,
        )

    def row_arguments(self, predictor: LinearPredictor) -> tuple[Any, ...]:
        shape = predictor.coordinates.shape
        return (
            predictor,
            self.normal(*shape),
            1 + self.normal(*shape[:2]).abs(),
            self.normal(*shape),
            -0.8,
        )

    def observe(self, edges: Tensor) -> None:
        self.reference.observe(edges)
        self.kernels.observe(edges)

    def moved(self, value: Any) -> Any:
        if isinstance(value, LinearPredictor | Groups | BlockLadder):
            return type(value)(**{name: self.moved(each) for name, each in vars(value).items()})
        if isinstance(value, Noise | GroupTerm):
            return type(value)(*map(self.moved, value))
        if isinstance(value, tuple | list):
            return type(value)(map(self.moved, value))
        return value.to(self.device) if isinstance(value, Tensor) else value

    def compare(self, name: str, *arguments: Any, augmented: Any = None) -> Iterator[str]:
        """`augmented` is in the kernels' own layout. The reference is given the same numbers."""
        ours, theirs = list(map(self.moved, arguments)), list(arguments)
        if augmented is not None:
            ours.insert(0, augmented)
            theirs.insert(0, [each.cpu() for each in self.kernels.unpack(augmented)])
        found, expected = getattr(self.kernels, name)(*ours), getattr(self.reference, name)(*theirs)
        yield from _differences(name, found, expected)

    def compare_scores(self, predictor: LinearPredictor) -> Iterator[str]:
        yield from self.compare("score", predictor)
        expected = torch.ones(len(predictor.cell), _SUBJECTS, dtype=torch.float64)
        found = expected.to(self.device, widest(self.device), copy=True)
        self.kernels.score(self.moved(predictor), found)
        self.reference.score(predictor, expected)
        yield from _differences("score's sum of expected edges", [found], [expected])
        shift = self.normal(_CHAINS, len(predictor.cell))
        precision = predictor.noise and predictor.noise.precision.flip(0)
        yield from self.compare("score_shifted", predictor, shift, precision)

    def compare_sums(self, predictor: LinearPredictor, augmented: Any) -> Iterator[str]:
        yield from self.compare("draw_rows", *self.row_arguments(predictor), augmented=augmented)
        for name in ("edge_sums" if predictor.grouped else "pair_sums", "cell_sums"):
            yield from self.compare(name, predictor, augmented=augmented)


def _differences(name: str, found: Iterable[Tensor], expected: Iterable[Tensor]) -> Iterator[str]:
    # A result is a tuple of tensors, or a tensor of chains. Each part has a scale of its own.
    for part, right in zip(found, expected, strict=True):
        error = float((part.cpu() - right).abs().max() / right.abs().max().clamp(min=1))
        if not error <= _TOLERANCE:
            yield f"{name} differs from the reference by {error:.1e} of its largest value"


def _faults(trial: _Trial) -> Iterator[str]:
    yield from _stream_faults(trial)
    yield from _binary_faults(trial, trial.predictor(_REGIONS, _RANK, grouped=False))
    if has_float64(trial.device):
        yield from _weighted_faults(trial, trial.predictor(5, _RANK, grouped=True))
    if trial.kernels.name == "triton":
        # Each rank is compiled apart, and so are groups. These are the other default ranks.
        yield from _binary_faults(trial, trial.predictor(5, 5, grouped=True))
        yield from _weighted_faults(trial, trial.predictor(7, 8, grouped=False))
    yield from _group_faults(trial)
    yield from _small_faults(trial)


def _binary_faults(trial: _Trial, predictor: LinearPredictor) -> Iterator[str]:
    kernels = trial.kernels
    signs = (trial.normal(len(predictor.cell), _SUBJECTS) * 2).clamp(-1, 1).to(torch.int8)
    trial.observe(signs)
    augmented = kernels.augment(trial.moved(predictor), kernels.stream(0, range(_CHAINS), 0))
    yield from _weight_faults(kernels.unpack(augmented)[0].cpu(), predictor.values(), signs != 0)
    yield from trial.compare_sums(predictor, augmented)
    yield from trial.compare_scores(predictor)
    yield from trial.compare("score_scaled", predictor, trial.normal(_CHAINS).sigmoid())
    shift = trial.normal(*predictor.coordinates.shape[:3]) / 2
    yield from trial.compare("score_translated", predictor, shift)
    yield from trial.compare("score_pairs", predictor)


def _weighted_faults(trial: _Trial, predictor: LinearPredictor) -> Iterator[str]:
    kernels, pairs = trial.kernels, len(predictor.cell)
    mean, precision = predictor.values(), (trial.normal(_CHAINS, pairs) / 2).exp()
    logs = mean.mean(0).clamp(max=3) + trial.normal(pairs, _SUBJECTS)
    seen = trial.normal(pairs, _SUBJECTS) > -1
    for counted, edges in ((False, logs), (True, logs.exp().floor())):
        predictor = replace(predictor, noise=Noise(precision, counted))
        trial.observe(edges.where(seen, torch.nan))
        rng = kernels.stream(0, range(_CHAINS), 0)
        given, counts, squares = kernels.impute(trial.moved(predictor), rng)
        augmented = kernels.weigh(given, trial.moved(precision))
        weight, linear = (each.cpu() for each in kernels.unpack(augmented))
        yield from _differences("weigh", weight, precision[..., None] * seen)
        values = linear / precision[..., None]
        if counted:
            root = precision.sqrt()[..., None]
            low, high = weighted.count_interval(edges.double(), mean, root)
            yield from _count_faults(*(x[:, seen] for x in ((values - mean) * root, low, high)))
        else:
            yield from _differences("impute", values, (edges * seen).expand_as(values))
        expected = seen.sum(1), ((values - mean) * seen).square().sum(2)
        yield from _differences("impute", (counts, squares), expected)
        yield from trial.compare_scores(predictor)
    yield from trial.compare_sums(predictor, augmented)


def _count_faults(noise: Tensor, low: Tensor, high: Tensor) -> Iterator[str]:
    """Each noise, in its sds, must be normal within its limits."""
    near, far, turned = weighted.mirrored(low, high)
    own, most, least = map(weighted.upper_tail, (noise.where(~turned, -noise).double(), near, far))
    centred = (own - least) / (most - least) - 0.5
    if not centred.abs().max() < 0.501 or _off(centred) or _off(centred.square() - 1 / 12):
        yield "impute's draws for counts do not follow their law"


def _group_faults(trial: _Trial) -> Iterator[str]:
    groups, items = Groups.numbered(torch.arange(_SUBJECTS) % _GROUPS, _CPU), 70
    weight, linear = trial.normal(2, _CHAINS, _SUBJECTS, items)
    features, precision = trial.normal(_FEATURES, _SUBJECTS), trial.normal(_CHAINS, items).exp()
    yield from trial.compare("sum_groups", linear, groups)
    yield from trial.compare("collapse", (weight.exp(), linear), features, groups, precision)


def _small_faults(trial: _Trial) -> Iterator[str]:
    threshold, signs = trial.normal(2, _CHAINS, _REGIONS)
    coupling = trial.normal(_CHAINS, _REGIONS, _REGIONS).tril(-1)
    yield from trial.compare(
        "draw_indicators", threshold, coupling + coupling.mT, (signs > 0).float()
    )
    root, sides = trial.normal(_CHAINS, 5, _RANK, 2 * _RANK), trial.normal(2, _CHAINS, _RANK, 2, 5)
    square = (root @ root.mT).movedim(1, -1)
    yield from trial.compare("draw_gaussian", square, *sides)
    yield from trial.compare("whiten", square, sides[0])
    yield from trial.compare("matmul", coupling, coupling)
    rows, target = trial.normal(2, _CHAINS, _REGIONS, _RANK, 5)
    uniform = trial.normal(_CHAINS, 1 + _RANK * (_RANK - 1) // 2, 5).sigmoid()
    draws = plane_rounds(_RANK, _CPU), trial.normal(_CHAINS, _RANK**2, 5), uniform
    yield from trial.compare("draw_rotated", rows, target, *draws)
    # The whole network and then each of five cells, with three rungs.
    members = torch.cat([torch.ones(1, 5), torch.eye(5)]).float()
    ladder = BlockLadder(members, [slice(0, 1), slice(1, 6)], trial.normal(2, 3).exp())
    effects, noise = trial.normal(2, _CHAINS, 2, 6)
    sums, old = (square[:, :2, :2], sides[0, :, :2, 0]), (effects, (noise[:, 0] > 0).long())
    yield from trial.compare(
        "draw_blocks", sums, ladder, old, trial.normal(_CHAINS, 6, 3), noise, -0.8
    )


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
        yield "the draws do not follow the Polya-Gamma law"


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
