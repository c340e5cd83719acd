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
_CHAINS = 2
_REGIONS = 19
_RANK = 6
_SUBJECTS = 35
_FEATURES = 4
_CELLS = 3
_GROUPS = 5
_RELAX = -0.8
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
    """Random inputs on the host, and the two sets of kernels that are given them.

    Each comparison yields its faults in words, so that the first can end the check.
    """

    def __init__(self, kernels: Kernels, device: torch.device) -> None:
        self.kernels = kernels
        self.device = device
        self.reference = TorchKernels(_CPU)
        self._generator = torch.Generator().manual_seed(0)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float32)

    def predictor(self, regions: int, rank: int, grouped: bool) -> LinearPredictor:
        """A random predictor. One with groups is also directed."""
        directed = grouped
        nodes = 2 * regions if directed else regions
        pairs = pair_count(regions, directed)
        group = torch.arange(_SUBJECTS) % _GROUPS
        return LinearPredictor(
            coordinates=self.normal(_CHAINS, nodes, rank, _SUBJECTS) * 0.7,
            pair_effects=self.normal(_CHAINS, _FEATURES, pairs),
            features=self.normal(_FEATURES, _SUBJECTS),
            cell_effects=self.normal(_CHAINS, _CELLS, _SUBJECTS),
            cell=torch.arange(pairs) % _CELLS,
            directed=directed,
            grouped=GroupTerm(self.normal(_CHAINS, _GROUPS, pairs), group) if grouped else None,
        )

    def observe(self, edges: Tensor) -> None:
        self.reference.observe(edges)
        self.kernels.observe(edges)

    def on_device(self, value: Any) -> Any:
        """An argument of any kind, with its tensors moved to the kernels' device."""
        if isinstance(value, Tensor):
            return value.to(self.device)
        if isinstance(value, LinearPredictor | Groups | BlockLadder):
            fields = {name: self.on_device(field) for name, field in vars(value).items()}
            return type(value)(**fields)
        if isinstance(value, Noise | GroupTerm):
            return type(value)(*map(self.on_device, value))
        if isinstance(value, tuple | list):
            return type(value)(map(self.on_device, value))
        return value

    def compare(self, name: str, *arguments: Any, augmented: Any = None) -> Iterator[str]:
        """Call the method `name` of both sets of kernels.

        Any `augmented` comes first. It is in the kernels' own layout, and the reference is given
        the same numbers.
        """
        for_kernels = [self.on_device(argument) for argument in arguments]
        for_reference = list(arguments)
        if augmented is not None:
            for_kernels.insert(0, augmented)
            for_reference.insert(0, [part.cpu() for part in self.kernels.unpack(augmented)])
        found = getattr(self.kernels, name)(*for_kernels)
        expected = getattr(self.reference, name)(*for_reference)
        yield from _differences(name, found, expected)

    def compare_scores(self, predictor: LinearPredictor) -> Iterator[str]:
        yield from self.compare("score", predictor)

        expected = torch.ones(len(predictor.cell), _SUBJECTS, dtype=torch.float64)
        found = expected.to(self.device, widest(self.device), copy=True)
        self.kernels.score(self.on_device(predictor), found)
        self.reference.score(predictor, expected)
        yield from _differences("score's sum of expected edges", [found], [expected])

        shift = self.normal(_CHAINS, len(predictor.cell))
        new_precision = predictor.noise.precision.flip(0) if predictor.noise else None
        yield from self.compare("score_shifted", predictor, shift, new_precision)

    def compare_sums(self, predictor: LinearPredictor, augmented: Any) -> Iterator[str]:
        shape = predictor.coordinates.shape
        mean = self.normal(*shape)
        precision = 1 + self.normal(*shape[:2]).abs()
        noise = self.normal(*shape)
        yield from self.compare(
            "draw_rows", predictor, mean, precision, noise, _RELAX, augmented=augmented
        )
        over_pairs = "edge_sums" if predictor.grouped else "pair_sums"
        yield from self.compare(over_pairs, predictor, augmented=augmented)
        yield from self.compare("cell_sums", predictor, augmented=augmented)


def _differences(name: str, found: Iterable[Tensor], expected: Iterable[Tensor]) -> Iterator[str]:
    # A result is a tuple of tensors, or a tensor of chains. Each part has a scale of its own.
    for part, right in zip(found, expected, strict=True):
        error = float((part.cpu() - right).abs().max() / right.abs().max().clamp(min=1))
        if not error <= _TOLERANCE:
            yield f"{name} differs from the reference by {error:.1e} of its largest value"


def _mean_is_not_zero(values: Tensor) -> bool:
    """Whether independent values are too far from a mean of 0. NaN is."""
    error = values.double().std() / math.sqrt(values.numel())
    return not values.double().mean().abs() < _STANDARD_ERRORS * error


def _is_not_uniform(centred: Tensor) -> bool:
    """Whether values lack the mean or the variance of a uniform from -1/2 to 1/2."""
    return _mean_is_not_zero(centred) or _mean_is_not_zero(centred.square() - 1 / 12)


def _faults(trial: _Trial) -> Iterator[str]:
    """Every fault of the kernels, from the simplest check on."""
    yield from _stream_faults(trial)
    yield from _binary_faults(trial, trial.predictor(_REGIONS, _RANK, grouped=False))
    if has_float64(trial.device):
        yield from _weighted_faults(trial, trial.predictor(regions=5, rank=_RANK, grouped=True))
    if trial.kernels.name == "triton":
        # Each rank is compiled apart, and so are groups. These are the other default ranks.
        yield from _binary_faults(trial, trial.predictor(regions=5, rank=5, grouped=True))
        yield from _weighted_faults(trial, trial.predictor(regions=7, rank=8, grouped=False))
    yield from _group_faults(trial)
    yield from _small_faults(trial)


def _stream_faults(trial: _Trial) -> Iterator[str]:
    """Each law's draws must become uniform under its distribution function, in each chain apart."""
    rng = trial.kernels.stream(0, range(_CHAINS), 1)
    count = 8192
    shape = torch.tensor([2.5], dtype=torch.float32)
    rate = torch.ones(_CHAINS, count, dtype=torch.float32, device=trial.device)
    uniforms = {
        "normal": torch.special.ndtr(rng.normal(count).cpu()),
        "uniform": rng.uniform(count).cpu(),
        "gamma": torch.special.gammainc(shape, rng.gamma(shape.to(trial.device), rate).cpu()),
    }
    for law, values in uniforms.items():
        centred = values - 0.5
        chains_are_correlated = _mean_is_not_zero(centred.prod(0))
        if _is_not_uniform(centred) or chains_are_correlated:
            yield f"the {law} draws do not follow their law"


def _binary_faults(trial: _Trial, predictor: LinearPredictor) -> Iterator[str]:
    kernels = trial.kernels
    signs = (trial.normal(len(predictor.cell), _SUBJECTS) * 2).clamp(-1, 1).to(torch.int8)
    trial.observe(signs)
    augmented = kernels.augment(trial.on_device(predictor), kernels.stream(0, range(_CHAINS), 0))
    weight, _ = kernels.unpack(augmented)
    yield from _weight_faults(weight.cpu(), predictor.values(), seen=signs != 0)
    yield from trial.compare_sums(predictor, augmented)
    yield from trial.compare_scores(predictor)
    yield from trial.compare("score_scaled", predictor, trial.normal(_CHAINS).sigmoid())
    shift = trial.normal(*predictor.coordinates.shape[:3]) / 2
    yield from trial.compare("score_translated", predictor, shift)
    yield from trial.compare("score_pairs", predictor)


def _weight_faults(weight: Tensor, tilt: Tensor, seen: Tensor) -> Iterator[str]:
    """The weights must have the mean and the Laplace transform of PG(1, tilt).

    With z = tilt / 2, those are tanh(z) / 4z and E exp(-2 t omega) = cosh(z) / cosh(sqrt(z^2 + t)).
    """
    if (weight[:, ~seen] != 0).any():
        yield "an edge that is not observed has a weight"
    omega = weight[:, seen].double()
    z = tilt[:, seen].double() / 2
    mean = z.tanh() / (4 * z)
    laplace = z.cosh() / (z.square() + 1 / mean).sqrt().cosh()
    wrong_mean = _mean_is_not_zero(omega / mean - 1)
    wrong_transform = _mean_is_not_zero((-2 * omega / mean).exp() - laplace)
    if wrong_mean or wrong_transform:
        yield "the draws do not follow the Polya-Gamma law"


def _weighted_faults(trial: _Trial, predictor: LinearPredictor) -> Iterator[str]:
    """For continuous edges, and then for counts."""
    kernels = trial.kernels
    pairs = len(predictor.cell)
    mean = predictor.values()
    precision = (trial.normal(_CHAINS, pairs) / 2).exp()
    logs = mean.mean(0).clamp(max=3) + trial.normal(pairs, _SUBJECTS)
    seen = trial.normal(pairs, _SUBJECTS) > -1
    for counted in (False, True):
        edges = logs.exp().floor() if counted else logs
        predictor = replace(predictor, noise=Noise(precision, counted))
        trial.observe(edges.where(seen, torch.nan))
        rng = kernels.stream(0, range(_CHAINS), 0)
        imputed, counts, squares = kernels.impute(trial.on_device(predictor), rng)
        augmented = kernels.weigh(imputed, trial.on_device(precision))
        weight, linear = (part.cpu() for part in kernels.unpack(augmented))
        yield from _differences("weigh", weight, precision[..., None] * seen)

        values = linear / precision[..., None]
        if counted:
            root = precision.sqrt()[..., None]
            noise = (values - mean) * root
            low, high = weighted.count_interval(edges.double(), mean, root)
            yield from _count_faults(noise[:, seen], low[:, seen], high[:, seen])
        else:
            yield from _differences("impute", values, (edges * seen).expand_as(values))
        expected_squares = ((values - mean) * seen).square().sum(2)
        yield from _differences("impute", (counts, squares), (seen.sum(1), expected_squares))
        yield from trial.compare_scores(predictor)
    yield from trial.compare_sums(predictor, augmented)


def _count_faults(noise: Tensor, low: Tensor, high: Tensor) -> Iterator[str]:
    """Each noise, in its sds, must be normal within its limits."""
    near, far, turned = weighted.mirrored(low, high)
    tail = weighted.upper_tail(noise.where(~turned, -noise).double())
    near_tail = weighted.upper_tail(near)
    far_tail = weighted.upper_tail(far)
    centred = (tail - far_tail) / (near_tail - far_tail) - 0.5
    within_limits = centred.abs().max() < 0.501
    if not within_limits or _is_not_uniform(centred):
        yield "impute's draws for counts do not follow their law"


def _group_faults(trial: _Trial) -> Iterator[str]:
    groups = Groups.numbered(torch.arange(_SUBJECTS) % _GROUPS, _CPU)
    items = 70
    log_weight, linear = trial.normal(2, _CHAINS, _SUBJECTS, items)
    features = trial.normal(_FEATURES, _SUBJECTS)
    precision = trial.normal(_CHAINS, items).exp()
    yield from trial.compare("sum_groups", linear, groups)
    yield from trial.compare("collapse", (log_weight.exp(), linear), features, groups, precision)


def _small_faults(trial: _Trial) -> Iterator[str]:
    """The kernels that make no pass over the edges. Each has a batch of five."""
    threshold, signs = trial.normal(2, _CHAINS, _REGIONS)
    lower = trial.normal(_CHAINS, _REGIONS, _REGIONS).tril(-1)
    indicators = (signs > 0).float()
    yield from trial.compare("draw_indicators", threshold, lower + lower.mT, indicators)

    root = trial.normal(_CHAINS, 5, _RANK, 2 * _RANK)
    precision = (root @ root.mT).movedim(1, -1)
    linear, noise = trial.normal(2, _CHAINS, _RANK, 2, 5)
    yield from trial.compare("draw_gaussian", precision, linear, noise)
    yield from trial.compare("whiten", precision, linear)
    yield from trial.compare("matmul", lower, lower)

    rows, target = trial.normal(2, _CHAINS, _REGIONS, _RANK, 5)
    planes = _RANK * (_RANK - 1) // 2
    uniform = trial.normal(_CHAINS, 1 + planes, 5).sigmoid()
    noise = trial.normal(_CHAINS, _RANK**2, 5)
    rounds = plane_rounds(_RANK, _CPU)
    yield from trial.compare("draw_rotated", rows, target, rounds, noise, uniform)

    # Six blocks, the whole network and then each of five cells, with two effects and three rungs.
    ladder = BlockLadder(
        members=torch.cat([torch.ones(1, 5), torch.eye(5)]).float(),
        levels=[slice(0, 1), slice(1, 6)],
        precisions=trial.normal(2, 3).exp(),
    )
    effects, noise = trial.normal(2, _CHAINS, 2, 6)
    rungs = (noise[:, 0] > 0).long()
    sums = (precision[:, :2, :2], linear[:, :2, 0])
    scores = trial.normal(_CHAINS, 6, 3)
    yield from trial.compare("draw_blocks", sums, ladder, (effects, rungs), scores, noise, _RELAX)
