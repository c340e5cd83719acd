"""A new subject's expected network, with that subject's own coordinates integrated out.

The integral is deterministic. Fresh noise in each draw would widen the intervals, inflate the
effective sample size and hide chains that disagree.
"""

from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.pairs import node_ends
from nrr_torch.design.problem import Layout, Pairs, Problem
from nrr_torch.design.terms import Design
from nrr_torch.kernels.choose import choose_integrals
from nrr_torch.kernels.logistic_mean import ProductPredictor, logistic_mean
from nrr_torch.kernels.threads import in_threads
from nrr_torch.models.latent.constants import block_members

# Edges worked on at once: enough that threads seldom wait for Python's lock.
_PIECE = 2**18
# For anchoring the curves.
_POINTS, _DRAWS_AT_ONCE = 20, 50
_MOST_SHIFT = 5.0  # on the scale of the linear predictor


def expected_edges(
    draws: Mapping[str, Tensor],
    problem: Problem,
    given: Mapping[str, Tensor],
    pairs: Pairs = slice(None),
    shift: Tensor | None = None,
    first: int = 0,
) -> Iterator[Tensor]:
    """E[edge | traits] in each draw, as pieces [some draws, points, pairs], in the draws' order.

    `draws` has one axis of draws, which are numbered from `first`. Traits that are not `given` are
    as in the cohort. `shift` [all pairs] is added to Z. The scale is the working one.
    """
    subject = NewSubject(problem.design, problem.layout, given, pairs, shift)
    (count, _, rank, _), device = draws["curves"].shape, draws["curves"].device
    size = max(1, min(_PIECE // len(subject.cell), 8 * _PIECE // subject.work) // subject.points)
    by = None if problem.family.weighted else choose_integrals(problem.settings.backend, device)

    def some(start: int) -> Tensor:
        piece = {name: values[start : start + size] for name, values in draws.items()}
        predictor = subject.predictor(piece, first + start)
        if by:
            return logistic_mean(predictor, rank, by)
        return problem.working(problem.family.mean(*predictor.moments(rank)), pairs)

    starts = range(0, count, size)
    return in_threads(some, starts) if len(starts) > 2 else map(some, starts)


@cache
def _noise() -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).standard_normal(2**20, np.float32))


class NewSubject:
    """The distribution of a new subject's linear predictor, given a draw."""

    def __init__(
        self,
        design: Design,
        layout: Layout,
        given: Mapping[str, Tensor],
        pairs: Pairs,
        shift: Tensor | None,
    ) -> None:
        self._pairs, self.cell = pairs, layout.blocks.cell[pairs]
        self._members = block_members(layout.blocks)
        self._numbers = torch.arange(len(layout.blocks.cell))[pairs]
        self._shift = 0.0 if shift is None else shift[pairs]
        source, target = (end[pairs] for end in node_ends(layout.nodes, "cpu", layout.directed))
        # Only the nodes of these pairs are worked on: the sources, and then the targets.
        sources, self._source = source.unique(return_inverse=True)
        targets, self._target = target.unique(return_inverse=True)
        self._nodes, self._sides = torch.cat([sources, targets]), [len(sources), len(targets)]
        self._entries = self._source * len(targets) + self._target
        points = design.at(given)
        self._functions, self._spread = points.mean.float(), points.spread.float()
        self._left_out = [
            (some, variance.sqrt().float()[:, None])
            for some, variance in zip(design.slices, points.left_out, strict=True)
            if variance.max() > 1e-6
        ]
        # In the paper's model each term's process has an equal share of a variance of 1.
        sizes = torch.tensor([some.stop - some.start for some in design.slices])
        self._unit_sd = (sizes * len(sizes)).repeat_interleave(sizes).rsqrt().float()
        self._linear = layout.family.standardised
        self.points = len(points.mean)
        self.work = len(sources) * len(targets) + 8 * len(self._nodes)

    def _along(self, weights: Tensor, sd: Tensor | None, first: int, items: Tensor) -> Tensor:
        """Curves [draws, points, items] from their weights [draws, functions, items].

        Away from the data a basis no longer spans its process, and what it leaves out is as in the
        prior: with the size of `sd` [draws, functions, 1], or else of the curve itself. That is
        uncertainty about the curve, so it is drawn: once for each draw and item, in all calls.
        """
        values, device = self._functions @ weights, weights.device
        for some, share in self._left_out:
            draws = torch.arange(first, first + len(weights), device=device)[:, None, None]
            places = (draws * 7919 + items.to(device) + some.start * 104_729) % len(_noise())
            size = (weights if sd is None else sd)[:, some].norm(dim=1, keepdim=True)
            values = values + share * _noise().to(device)[places] * size
        return values

    def _inner(self, first: Tensor, second: Tensor) -> Tensor:
        """For rows [..., nodes, d]: each pair's source in `first` times its target in `second`."""
        gram = first[..., : self._sides[0], :] @ second[..., self._sides[0] :, :].mT
        return _pick(gram.flatten(-2), self._entries)

    def _products(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For rows [..., nodes, d]: each pair's product, and its two ends' squared lengths."""
        sources, targets = rows.square().sum(-1).split(self._sides, -1)
        return self._inner(rows, rows), _pick(sources, self._source), _pick(targets, self._target)

    def predictor(self, draws: Mapping[str, Tensor], first: int) -> ProductPredictor:
        """The linear predictor in some draws, the first of which has the number `first`."""
        curves, loadings = draws["curves"], draws["loadings"][:, None, self._nodes]
        offset, one = draws["shared"][:, None, self._pairs] + self._shift, curves.new_ones(())
        weights, noise, effects = curves.flatten(1, 2).mT, one * 0, None
        calibrated = "centres" in draws
        sd = draws["curve_sd"][..., None] if calibrated else self._unit_sd[None, :, None]
        values = self._along(weights, sd, first, -1 - torch.arange(weights.shape[2]))
        means = loadings @ values.unflatten(2, curves.shape[1:3])
        a, b, c = one, one, one * 0
        if calibrated:
            means = means + draws["centres"][:, None, self._nodes]
            shared = 1 + _variance(draws, "group_factor_precision")
            scatter = _variance(draws, "scatter_precision") + _variance(
                draws, "group_scatter_precision"
            )
            c, a, b = (part * shared for part in self._products(loadings))
            a, b = a + scatter, b + scatter
            if "mode_loadings" in draws:
                c, a, b = (
                    x + y for x, y in zip((c, a, b), self._of_principal_factors(draws), strict=True)
                )
            local, blocks = draws["local"][..., self._pairs], draws["block_effects"]
            numbers = torch.arange(blocks.shape[2]) - 1000 - blocks.shape[2]
            cells = self._along(blocks, None, first, numbers) @ self._members
            offset = (
                offset + self._along(local, None, first, self._numbers) + _pick(cells, self.cell)
            )
            noise = _variance(draws, "cell_precision", self.cell)
            noise = noise + _variance(draws, "group_cell_precision", self.cell)
            noise = noise + _variance(draws, "group_edge_precision", self._pairs)
            if self._spread.shape[2]:
                effects = local + _pick(blocks @ self._members, self.cell)
        inner, source, target = self._products(means)
        noise = noise + _variance(draws, "noise_precision", self._pairs)
        predictor = ProductPredictor(offset, noise, inner, b * source + a * target, a * b, c)
        return self._over_others(predictor, means, loadings, weights, effects, (a, b))

    def _of_principal_factors(self, draws: Mapping[str, Tensor]) -> list[Tensor]:
        """What they add to two ends' covariance and variances, averaged over the rank."""
        loadings, rank = draws["loadings"][:, None, self._nodes], draws["curves"].shape[2]
        rows = loadings @ draws["mode_loadings"].reshape(len(loadings), 1, loadings.shape[-1], -1)
        share = (1 + _variance(draws, "group_mode_precision")) / rank
        return [part * share for part in self._products(rows)]

    def _over_others(
        self,
        predictor: ProductPredictor,
        means: Tensor,
        loadings: Tensor,
        weights: Tensor,
        effects: Tensor | None,
        variances: tuple[Tensor, Tensor],
    ) -> ProductPredictor:
        """Add what the traits that are not given do to the linear predictor's mean and variance.

        The mean is exact. The variance lacks only the square of the latent term's curvature.
        """
        offset, noise = predictor.offset, predictor.noise
        for direction in self._spread.unbind(2):
            slopes = loadings @ (direction @ weights).unflatten(2, (loadings.shape[-1], -1))
            inner, source, target = self._products(slopes)
            offset = offset + inner
            if not self._linear:
                slope = self._inner(means, slopes) + self._inner(slopes, means)
                slope = slope if effects is None else slope + direction @ effects
                noise = noise + slope.square() + variances[1] * source + variances[0] * target
                noise = noise + 2 * predictor.c * inner
        return predictor._replace(offset=offset, noise=noise)


def _variance(draws: Mapping[str, Tensor], name: str, items: Pairs = slice(None)) -> Tensor:
    """[draws, 1, items or 1], from a precision. Zero if the model lacks it."""
    if name not in draws:
        return draws["shared"].new_zeros(())
    precision = draws[name][:, None]
    return 1 / (precision if precision.shape[2] == 1 else precision[..., items])


def _pick(values: Tensor, positions: Tensor) -> Tensor:
    return values.gather(-1, positions.expand(*values.shape[:-1], -1))


def anchoring_shift(problem: Problem, draws: Mapping[str, Tensor], fitted: Tensor) -> Tensor:
    """What to add to Z, [pairs], for draws [chains, draws, ...] and `fitted` [subjects, pairs].

    A new subject's coordinates are integrated as normal, but real people's differences are skewed.
    On MRN-114 that alone put the level of some blocks four posterior sd below what was observed,
    though every subject was fitted well. So each pair gets one constant, the same in every draw,
    that makes its expected value, averaged over the cohort's traits, equal its mean fitted value.
    """
    trait, (chains, each) = problem.design.traits[0], draws["shared"].shape[:2]
    if trait.levels:
        points, counts = trait.values.unique(return_counts=True)
    else:
        # Each point is the mean trait of a twentieth of the cohort.
        points = trait.values.sort().values.repeat_interleave(_POINTS).view(_POINTS, -1).mean(1)
        counts = torch.ones_like(points)
    # Holding one trait of an interaction at each point would lose how the two go together.
    joint = bool(problem.design.partners(trait.name))
    if joint:
        points, counts = points[:1], counts[:1]
    shares, numbers = (counts / counts.sum()).tolist(), torch.arange(chains * each)

    def linearised(values: Tensor) -> Tensor:
        """Close to linear in the shift, so that one Newton step is enough."""
        return problem.family.linearised(values) / problem.scale.unit

    def level(most: int, shift: float) -> Tensor:
        total, shifts = torch.zeros_like(fitted[0]), torch.full_like(fitted[0], shift)
        for place, point in enumerate(points.split(1)):
            own = numbers[place % len(numbers) :: len(points)][:most]
            for some in own.split(_DRAWS_AT_ONCE):
                taken = {name: values[some // each, some % each] for name, values in draws.items()}
                given = {} if joint else {trait.name: point}
                pieces = expected_edges(taken, problem, given, shift=shifts)
                total += sum(piece.sum((0, 1)) for piece in pieces) * (shares[place] / len(own))
        return linearised(total)

    slope = (level(2, 0.5) - level(2, -0.5)).clamp(min=0.05)
    gap = linearised(fitted.mean(0)) - level(len(numbers), 0.0)
    return (gap / slope).clamp(-_MOST_SHIFT, _MOST_SHIFT)
