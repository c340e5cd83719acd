"""A new subject's expected network, with that subject's own coordinates integrated out.

The integral is deterministic. Fresh noise in each draw would widen the intervals, inflate the
effective sample size and hide chains that disagree.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.pairs import node_ends
from nrr_torch.design.problem import Given, Layout, Pairs, Problem
from nrr_torch.design.terms import Design
from nrr_torch.estimates.algebra import HOST
from nrr_torch.kernels.choose import choose_integrals
from nrr_torch.kernels.logistic_mean import ProductPredictor, logistic_mean
from nrr_torch.kernels.threads import in_threads
from nrr_torch.models.latent.constants import block_members
from nrr_torch.models.protocol import Draws

# Edges worked on at once: enough that threads seldom wait for Python's lock.
_EDGES_AT_ONCE = 2**18
# A basis is taken to span its process where it leaves out no more variance than this.
SPANNED = 1e-6
# Primes that spread the draws and the terms over the table of fixed normals.
_DRAW_STRIDE = 7919
_TERM_STRIDE = 104_729


def expected_edges(
    draws: Draws,
    problem: Problem,
    given: Given,
    pairs: Pairs = slice(None),
    shift: Tensor | None = None,
    first: int = 0,
) -> Iterator[Tensor]:
    """E[edge | traits] in each draw, as pieces [some draws, points, pairs], in the draws' order.

    `draws` has one axis of draws, which are numbered from `first`. Traits that are not `given` are
    as in the cohort. `shift` [all pairs] is added to Z. The scale is the working one.
    """
    subject = NewSubject(problem.design, problem.layout, given, pairs, shift)
    count, _, rank, _ = draws["curves"].shape
    points_at_once = min(_EDGES_AT_ONCE // subject.pair_count, 8 * _EDGES_AT_ONCE // subject.work)
    draws_at_once = max(1, points_at_once // subject.point_count)
    integrals = None
    if not problem.family.weighted:
        integrals = choose_integrals(problem.settings.backend, draws["curves"].device)

    def piece_from(start: int) -> Tensor:
        piece = {name: values[start : start + draws_at_once] for name, values in draws.items()}
        predictor = subject.predictor(piece, first + start)
        if integrals:
            return logistic_mean(predictor, rank, integrals)
        return problem.working(problem.family.mean(*predictor.moments(rank)), pairs)

    starts = range(0, count, draws_at_once)
    return in_threads(piece_from, starts) if len(starts) > 2 else map(piece_from, starts)


class _Products(NamedTuple):
    """The inner products of each pair's two rows, or their covariance matrix: [..., pairs]."""

    between: Tensor
    source: Tensor  # with itself
    target: Tensor

    def times(self, factor: Tensor) -> "_Products":
        return _Products(self.between * factor, self.source * factor, self.target * factor)


class _PairEnds:
    """The nodes of some pairs, so that no other nodes are worked on.

    Rows [..., nodes, d] follow `nodes`, which has the sources and then the targets.
    """

    def __init__(self, layout: Layout, pairs: Pairs, device: torch.device) -> None:
        source, target = node_ends(layout.nodes, "cpu", layout.directed)
        sources, source_row = source[pairs].unique(return_inverse=True)
        targets, target_row = target[pairs].unique(return_inverse=True)
        self.nodes = torch.cat([sources, targets]).to(device)
        self.source_count = len(sources)
        self.target_count = len(targets)
        self._source_row = source_row.to(device)
        self._target_row = target_row.to(device)
        self._entry = self._source_row * len(targets) + self._target_row

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        """Each pair's source row in `first` times its target row in `second`, [..., pairs]."""
        gram = first[..., : self.source_count, :] @ second[..., self.source_count :, :].mT
        return _pick(gram.flatten(-2), self._entry)

    def products(self, rows: Tensor) -> _Products:
        squares = rows.square().sum(-1)
        of_sources, of_targets = squares.split([self.source_count, self.target_count], -1)
        return _Products(
            between=self.inner(rows, rows),
            source=_pick(of_sources, self._source_row),
            target=_pick(of_targets, self._target_row),
        )


class NewSubject:
    """The distribution of a new subject's linear predictor given a draw, at some trait values.

    Its tensors are [draws, points, ...], with 1 for the points where they are alike.
    """

    def __init__(
        self,
        design: Design,
        layout: Layout,
        given: Given,
        pairs: Pairs,
        shift: Tensor | None,
        dtype: torch.dtype = torch.float32,
        device: torch.device = HOST,
    ) -> None:
        self._family = layout.family
        self._pairs = pairs
        self._pair_numbers = torch.arange(len(layout.blocks.cell))[pairs]
        self._ends = _PairEnds(layout, pairs, device)
        self._cell = layout.blocks.cell[pairs].to(device)
        self._members = block_members(layout.blocks).to(device, dtype)
        self._shift = 0.0 if shift is None else shift[pairs]

        points = design.at(given)
        self._functions = points.mean.to(device, dtype)  # [points, functions]
        self._directions = points.spread.to(device, dtype)  # in which traits not given vary
        # Each term that its basis does not span: its functions, and the sd left out  [points, 1]
        self._unspanned = [
            (functions, self._left_out_sd(variance).to(device, dtype)[:, None])
            for functions, variance in zip(design.slices, points.left_out, strict=True)
            if variance.max() > SPANNED
        ]
        # In the paper's model each term's process has an equal share of a variance of 1.
        sizes = torch.tensor([functions.stop - functions.start for functions in design.slices])
        paper_sd = (sizes * len(sizes)).repeat_interleave(sizes).rsqrt().float()
        self._paper_curve_sd = paper_sd.to(device, dtype)

        self.point_count = len(points.mean)
        self.pair_count = len(self._cell)
        # Roughly how many numbers one draw needs at one point.
        self.work = self._ends.source_count * self._ends.target_count + 8 * len(self._ends.nodes)

    def _left_out_sd(self, variance: Tensor) -> Tensor:
        return variance.sqrt()

    def predictor(self, draws: Draws, first: int) -> ProductPredictor:
        """The linear predictor in some draws, the first of which has the number `first`."""
        means = self._coordinate_means(draws, first)
        covariance = self._coordinate_covariance(draws)
        offset = self._offset(draws, first)
        products = self._ends.products(means)
        predictor = ProductPredictor(
            offset=offset,
            noise=self._noise_variance(draws),
            inner=products.between,
            spread=covariance.target * products.source + covariance.source * products.target,
            both=covariance.source * covariance.target,
            c=covariance.between,
        )
        if self._directions.shape[2] == 0:
            return predictor
        return self._average_over_other_traits(predictor, draws, means, covariance)

    def _loadings(self, draws: Draws) -> Tensor:
        """G at the pairs' nodes, [draws, 1, nodes, dictionary]."""
        return draws["loadings"][:, None, self._ends.nodes]

    def _coordinate_means(self, draws: Draws, first: int) -> Tensor:
        """E[Y] = M + G w f(x), [draws, points, nodes, rank]."""
        curves = draws["curves"]
        coefficients = curves.flatten(1, 2).mT
        if _is_calibrated(draws):
            prior_sd = draws["curve_sd"][..., None]
        else:
            prior_sd = self._paper_curve_sd[None, :, None]
        curve_numbers = -1 - torch.arange(coefficients.shape[2])
        factors = self._curves_at_points(coefficients, curve_numbers, first, prior_sd)
        means = self._loadings(draws) @ factors.unflatten(2, curves.shape[1:3])
        if _is_calibrated(draws):
            return means + draws["centres"][:, None, self._ends.nodes]
        return means

    def _coordinate_covariance(self, draws: Draws) -> _Products:
        """The covariance matrix of one coordinate at each pair's two ends."""
        if not _is_calibrated(draws):
            one = draws["curves"].new_ones(())
            return _Products(between=one * 0, source=one, target=one)

        loadings = self._loadings(draws)
        factor_variance = 1 + _variance(draws, "group_factor_precision")
        of_factors = self._ends.products(loadings).times(factor_variance)
        scatter = _variance(draws, "scatter_precision")
        scatter = scatter + _variance(draws, "group_scatter_precision")
        between = of_factors.between
        source = of_factors.source + scatter
        target = of_factors.target + scatter
        if "mode_loadings" not in draws:
            return _Products(between, source, target)

        # The principal factors reach each coordinate differently, so average over the rank.
        count, dictionary, rank, _ = draws["curves"].shape
        rows = loadings @ draws["mode_loadings"].reshape(count, 1, dictionary, -1)
        score_variance = 1 + _variance(draws, "group_mode_precision")
        added = self._ends.products(rows).times(score_variance / rank)
        return _Products(between + added.between, source + added.source, target + added.target)

    def _offset(self, draws: Draws, first: int) -> Tensor:
        """Z, plus the traits' effects on single edges and on blocks, [draws, points, pairs]."""
        offset = draws["shared"][:, None, self._pairs] + self._shift
        if not _is_calibrated(draws):
            return offset
        block_effects = draws["block_effects"]
        blocks = block_effects.shape[2]
        curve_numbers = torch.arange(blocks) - 1000 - blocks  # apart from the factors' and pairs'
        by_cell = self._curves_at_points(block_effects, curve_numbers, first) @ self._members
        local = self._curves_at_points(draws["local"][..., self._pairs], self._pair_numbers, first)
        return offset + local + _pick(by_cell, self._cell)

    def _noise_variance(self, draws: Draws) -> Tensor:
        """The variance of all the normal terms: random intercepts, groups' effects and noise."""
        return (
            _variance(draws, "cell_precision", self._cell)
            + _variance(draws, "group_cell_precision", self._cell)
            + _variance(draws, "group_edge_precision", self._pairs)
            + _variance(draws, "noise_precision", self._pairs)
        )

    def _curves_at_points(
        self,
        coefficients: Tensor,
        curve_numbers: Tensor,
        first: int,
        prior_sd: Tensor | None = None,
    ) -> Tensor:
        """Values [draws, points, curves], from `coefficients` [draws, functions, curves].

        Away from the data a basis no longer spans its process, and what it leaves out is as in the
        prior: with the size of `prior_sd` [draws, functions, 1], or else of the curve itself. That
        is uncertainty about the curve, so it is drawn. The draw's number and the curve's choose the
        normal value, so that it is the same in all calls.
        """
        device = coefficients.device
        values = self._functions @ coefficients
        scales = coefficients if prior_sd is None else prior_sd
        for functions, left_out_sd in self._unspanned:
            normals = _fixed_normals().to(device)
            draw_numbers = torch.arange(first, first + len(coefficients), device=device)
            places = draw_numbers[:, None, None] * _DRAW_STRIDE + curve_numbers.to(device)
            places = (places + functions.start * _TERM_STRIDE) % len(normals)
            size = scales[:, functions].norm(dim=1, keepdim=True)
            values = values + left_out_sd * normals[places] * size
        return values

    def _average_over_other_traits(
        self, predictor: ProductPredictor, draws: Draws, means: Tensor, covariance: _Products
    ) -> ProductPredictor:
        """Add what the traits that are not given do to the linear predictor's mean and variance.

        The mean is exact. The variance lacks only the square of the latent term's curvature.
        """
        loadings = self._loadings(draws)
        coefficients = draws["curves"].flatten(1, 2).mT
        pair_effects = None
        if _is_calibrated(draws):
            of_blocks = _pick(draws["block_effects"] @ self._members, self._cell)
            pair_effects = draws["local"][..., self._pairs] + of_blocks

        offset = predictor.offset
        noise = predictor.noise
        for direction in self._directions.unbind(2):
            # How far Y's mean moves along this direction  [draws, points, nodes, rank]
            slopes = loadings @ (direction @ coefficients).unflatten(2, (loadings.shape[-1], -1))
            products = self._ends.products(slopes)
            offset = offset + products.between
            if self._family.standardised:
                continue  # a continuous edge's mean does not depend on the variance
            slope = self._ends.inner(means, slopes) + self._ends.inner(slopes, means)
            if pair_effects is not None:
                slope = slope + direction @ pair_effects
            noise = (
                noise
                + slope.square()
                + covariance.target * products.source
                + covariance.source * products.target
                + 2 * covariance.between * products.between
            )
        return predictor._replace(offset=offset, noise=noise)


def _is_calibrated(draws: Draws) -> bool:
    return "centres" in draws


@cache
def _fixed_normals() -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).standard_normal(2**20, np.float32))


def _variance(draws: Draws, name: str, items: Pairs = slice(None)) -> Tensor:
    """One over the precision with this name, [draws, 1, items or 1]. Zero if the model lacks it."""
    if name not in draws:
        return draws["shared"].new_zeros(())
    precision = draws[name][:, None]
    if precision.shape[2] == 1:
        return 1 / precision
    return 1 / precision[..., items]


def _pick(values: Tensor, positions: Tensor) -> Tensor:
    """`values[..., positions]`"""
    return values.gather(-1, positions.expand(*values.shape[:-1], -1))
