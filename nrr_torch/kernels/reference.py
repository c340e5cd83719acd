"""The kernels in plain torch: the path for any device, and the reference for the others.

`protocol.py` says what each method gives. A tensor over all the edges is large, so it is often
changed in place, and an expression is left whole where a name would keep a temporary alive.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.design import weighted
from nrr_torch.kernels.polya_gamma import draw_polya_gamma
from nrr_torch.kernels.predictor import LinearPredictor
from nrr_torch.kernels.protocol import BlockLadder, Formula, Groups, Main, Side, Stream
from nrr_torch.kernels.rotations import RIDGE, turn

# Weights [chains, pairs, subjects] and linear terms [chains or 1, pairs, subjects].
Dense = tuple[Tensor, Tensor]
_WITHOUT_FLOAT64 = ("mps",)


def has_float64(device: torch.device) -> bool:
    """Whether a device computes in float64. Apple's GPUs do not."""
    return device.type not in _WITHOUT_FLOAT64


def widest(device: torch.device) -> torch.dtype:
    """float64 where the device has it, and else float32."""
    return torch.float64 if has_float64(device) else torch.float32


class TorchStream:
    """A sweep's random numbers, from a generator seeded for that sweep alone."""

    def __init__(self, seed: int, chains: range, sweep: int, device: torch.device) -> None:
        entropy = np.random.SeedSequence(seed, spawn_key=(chains.start,))
        # Torch's CPU generator keeps 32 bits of a seed, so hashed seeds would repeat within a run.
        start = int(entropy.generate_state(1, np.uint64)[0] >> 2)
        self.generator = torch.Generator(device).manual_seed(start + sweep)
        self._chains = len(chains)
        self._device = device

    def _empty(self, shape: tuple[int, ...]) -> Tensor:
        return torch.empty(self._chains, *shape, dtype=torch.float32, device=self._device)

    def normal(self, *shape: int) -> Tensor:
        return self._empty(shape).normal_(generator=self.generator)

    def uniform(self, *shape: int) -> Tensor:
        return self._empty(shape).uniform_(generator=self.generator).clamp_(min=2.0**-25)

    def gamma(self, shape: Tensor, rate: Tensor) -> Tensor:
        # torch.distributions.Gamma draws through this function, but takes no generator.
        return torch._standard_gamma(shape.expand_as(rate), self.generator) / rate


def cholesky(precision: Tensor) -> Tensor:
    """The lower factor, or NaN where there is none. It never waits for the host."""
    factor, failed = torch.linalg.cholesky_ex(precision)
    return factor.masked_fill_(failed[..., None, None] != 0, math.nan)


def _solve_lower(factor: Tensor, side: Tensor) -> Tensor:
    """L^-1 side"""
    return torch.linalg.solve_triangular(factor, side, upper=False)


def _solve_upper(factor: Tensor, side: Tensor) -> Tensor:
    """L'^-1 side"""
    return torch.linalg.solve_triangular(factor.mT, side, upper=True)


def _residual(augmented: Dense, known: Tensor) -> Tensor:
    """The edges' linear terms, once the known part of the predictor is taken into them."""
    weight, linear = augmented
    return torch.addcmul(linear, weight, known, value=-1)


class TorchKernels:
    """Batched over chains and subjects. Only the regions are looped over, as the model demands."""

    name = "torch"

    def __init__(self, device: torch.device) -> None:
        self._device = device

    def close(self) -> None:
        """There is nothing to release."""

    def beside(self, main: Callable[[], Main], side: Callable[[], Side]) -> tuple[Main, Side]:
        return main(), side()

    def stream(self, seed: int, chains: range, sweep: int) -> TorchStream:
        return TorchStream(seed, chains, sweep, self._device)

    def fused(self, formula: Formula) -> Formula:
        return formula

    def observe(self, edges: Tensor) -> None:
        by_chain = edges.to(self._device, torch.float32).reshape(-1, *edges.shape[-2:])
        if edges.is_floating_point():
            self._values = by_chain.nan_to_num()
            self._observed = (~by_chain.isnan()).to(by_chain.dtype)
        else:
            # A binary edge's linear term is half its sign.
            self._linear = by_chain / 2
            self._observed = by_chain.abs()

    def polya_gamma(self, tilt: Tensor, rng: Stream) -> Tensor:
        assert isinstance(rng, TorchStream)
        return draw_polya_gamma(tilt, rng.generator)

    def augment(self, predictor: LinearPredictor, rng: Stream) -> Dense:
        return self.polya_gamma(predictor.values(), rng).mul_(self._observed), self._linear

    def impute(self, predictor: LinearPredictor, rng: Stream) -> tuple[Tensor, Tensor, Tensor]:
        assert predictor.noise
        mean = predictor.values()
        values = self._values
        if predictor.noise.counted:
            values = self._draw_within_counts(mean, predictor.noise.precision, rng)
        squares = ((values - mean) * self._observed).square_().sum(2)
        return values, self._observed.sum(2), squares

    def _draw_within_counts(self, mean: Tensor, precision: Tensor, rng: Stream) -> Tensor:
        """Each count's predictor plus noise, by inverting the normal tail within its interval."""
        root = precision.sqrt()[..., None]
        wide = widest(self._device)
        near, far, turned = weighted.mirrored(
            *weighted.count_interval(self._values.to(wide), mean, root)
        )
        uniform = rng.uniform(*mean.shape[1:]).to(wide)
        tail = weighted.upper_tail(far).lerp(weighted.upper_tail(near), uniform)
        # So far out that the tail is zero, all the mass is at the near end.
        drawn = torch.where(tail > 0, -torch.special.ndtri(tail), near).clamp(near, far)
        return mean + torch.where(turned, -drawn, drawn).to(mean.dtype) / root

    def weigh(self, values: Tensor, precision: Tensor) -> Dense:
        weight = precision[..., None] * self._observed
        return weight, weight * values

    def unpack(self, augmented: Dense) -> Dense:
        return augmented

    def draw_rows(
        self,
        augmented: Dense,
        predictor: LinearPredictor,
        mean: Tensor,
        precision: Tensor,
        noise: Tensor,
        relax: float,
    ) -> Tensor:
        """Each subject of each chain is one system, and a node's row is drawn in all at once.

        With its partners' rows Y, weights W and residuals r, a row has the precision p I + Y' W Y
        and the linear term p m + r' Y. One product gives both, with the latter as a last row.
        """
        weight, _ = augmented
        residual = _residual(augmented, predictor.pair_term().add_(predictor.cell_term()))
        chains, nodes, rank, subjects = mean.shape
        pair_numbers = torch.arange(len(predictor.cell), device=self._device)
        pair_of = to_matrices(pair_numbers, 0, predictor.directed)  # [regions, regions]
        regions = len(pair_of)

        # A batched product is several times slower on a CPU when an operand is a transposed view,
        # so the coordinates are kept in both layouts.
        rows = predictor.coordinates.permute(0, 3, 1, 2)
        rows = rows.clone(memory_format=torch.contiguous_format)
        rows = rows.flatten(0, 1)  # [systems, nodes, rank]
        columns = rows.mT.clone(memory_format=torch.contiguous_format)
        prior = _prior_of_rows(mean, precision)
        noise = (noise * math.sqrt(1 - relax**2)).permute(1, 0, 3, 2).flatten(1, 2)[..., None]

        # Y' W above r', which are filled in for one node after another.
        left = rows.new_empty(len(rows), rank + 1, regions)
        node_residuals = left[:, rank].unflatten(0, (chains, subjects))
        node_weights = rows.new_empty(chains, subjects, regions)
        for node, pairs in enumerate(torch.cat([pair_of, pair_of.T])[:nodes]):
            # In a directed network the senders come first, and their partners are the receivers.
            partners = slice(nodes - regions, nodes) if node < regions else slice(regions)
            node_weights.copy_(weight.index_select(1, pairs).mT)
            torch.mul(
                columns[..., partners], node_weights.flatten(0, 1)[:, None], out=left[:, :rank]
            )
            node_residuals.copy_(residual.index_select(1, pairs).mT)
            # A region has no edge to itself. Its entry points at pair 0.
            left[..., node % regions].zero_()
            sums = torch.baddbmm(prior[node], left, rows[:, partners])

            factor = cholesky(sums[:, :rank])
            white = torch.add(noise[node], _solve_lower(factor, sums[:, rank:].mT), alpha=1 - relax)
            row = _solve_upper(factor, white)[..., 0].add_(columns[..., node], alpha=relax)
            rows[:, node] = row
            columns[..., node] = row
        return rows.unflatten(0, (chains, subjects)).permute(0, 2, 3, 1).contiguous()

    def pair_sums(self, augmented: Dense, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        weight, residual = self.edge_sums(augmented, predictor)
        features = predictor.features
        products = (features[:, None] * features).flatten(0, 1)
        precision = (products @ weight).unflatten(1, (len(features), -1))
        return precision, features @ residual

    def cell_sums(self, augmented: Dense, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        weight, _ = augmented
        residual = _residual(augmented, predictor.pair_term().add_(predictor.latent_term()))
        # index_add would be cheaper, but on a GPU it adds in an order that changes from run to run.
        cells = torch.arange(predictor.cell_effects.shape[1], device=self._device)
        members = (cells[:, None] == predictor.cell).to(weight.dtype)
        return members @ weight, members @ residual

    def edge_sums(self, augmented: Dense, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        weight, _ = augmented
        residual = _residual(augmented, predictor.latent_term() + predictor.cell_term())
        return weight.mT, residual.mT

    def sum_groups(self, values: Tensor, groups: Groups) -> Tensor:
        numbers = torch.arange(len(groups), device=self._device)
        members = (numbers[:, None] == groups.of).to(values.dtype)
        return members @ values

    def collapse(
        self, sums: tuple[Tensor, Tensor], features: Tensor, groups: Groups, precision: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The Schur complement of the groups' effects, in the joint precision of all effects."""
        weight, linear, features = (part.to(widest(self._device)) for part in (*sums, features))
        group_precision = self.sum_groups(weight, groups) + precision[:, None]
        # The joint precision's block between the features and the groups [chains, d, groups, items]
        cross = torch.stack([self.sum_groups(weight * row[:, None], groups) for row in features], 1)
        shares = cross / group_precision[:, None]
        square = torch.einsum("ji,ki,cil->cjkl", features, features, weight)
        square -= torch.einsum("cjgl,ckgl->cjkl", shares, cross)
        side = features @ linear - (shares * self.sum_groups(linear, groups)[:, None]).sum(2)
        return square.to(precision.dtype), side.to(precision.dtype)

    def _log_chances(self, predictor: Tensor, precision: Tensor, counted: bool) -> Tensor:
        """Each weighted edge's log-likelihood, which is zero if it is not observed."""
        values = self._values.to(widest(self._device))
        return (
            weighted.log_chance(values, predictor, precision[..., None], counted) * self._observed
        )

    def score(self, predictor: LinearPredictor, total: Tensor | None = None) -> Tensor:
        values = predictor.values()
        noise = predictor.noise
        if noise:
            scores = self._log_chances(values, noise.precision, noise.counted).sum((1, 2))
        else:
            terms = logsigmoid((values * self._linear).mul_(2))
            scores = terms.mul_(self._observed).sum((1, 2), dtype=widest(self._device))
        if total is not None:
            if noise is None:
                values.sigmoid_()
            elif noise.counted:
                values = weighted.mean_log_count(values, 1 / noise.precision[..., None])
            total += values.sum(0)
        return scores

    def score_scaled(self, predictor: LinearPredictor, scale: Tensor) -> Tensor:
        # An edge's margin is its predictor times its sign, and its probability sigmoid(margin).
        margin = predictor.values().mul_(self._linear).mul_(2 * scale[:, None, None])
        likelihood = logsigmoid(margin).mul_(self._observed)
        slope = margin.neg().sigmoid_().mul_(margin)
        information = margin.sigmoid().mul_(margin).mul_(slope)
        terms = (likelihood, slope, information)
        return torch.stack([term.sum((1, 2), dtype=widest(self._device)) for term in terms])

    def score_translated(
        self, predictor: LinearPredictor, shift: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        predictor = replace(predictor, coordinates=predictor.coordinates + shift[..., None])
        pair_scores, residual = self._binary_terms(predictor)
        nodes = torch.arange(shift.shape[1], device=self._device)[:, None]
        node_gradient = torch.zeros_like(shift)
        source, target = predictor.ends()
        for end, other_end in ((source, target), (target, source)):
            # An axis at a time, so that no tensor is larger than the edges.
            axes = predictor.coordinates.unbind(2)
            pulls = [axis.index_select(1, other_end).mul_(residual).sum(2) for axis in axes]
            node_gradient += (nodes == end).to(shift.dtype) @ torch.stack(pulls, 2)
        return pair_scores.sum(1, dtype=widest(self._device)), node_gradient, residual.sum(2)

    def score_pairs(self, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        pair_scores, residual = self._binary_terms(predictor)
        return pair_scores, predictor.features @ residual.mT

    def _binary_terms(self, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        """Each pair's log-likelihood, and each edge less its probability."""
        margin = predictor.values().mul_(self._linear).mul_(2)
        pair_scores = logsigmoid(margin).mul_(self._observed).sum(2)
        residual = margin.neg_().sigmoid_().mul_(self._linear).mul_(2)
        return pair_scores, residual

    def score_shifted(
        self, predictor: LinearPredictor, shift: Tensor, precision: Tensor | None = None
    ) -> Tensor:
        noise = predictor.noise
        if noise and precision is not None:
            values = predictor.values()
            after = self._log_chances(values + shift[..., None], precision, noise.counted)
            gain = after - self._log_chances(values, noise.precision, noise.counted)
            return gain.sum(2).to(shift.dtype)
        signs = 2 * self._linear
        margin = predictor.values().mul_(signs)
        after = logsigmoid(torch.addcmul(margin, signs, shift[..., None]))
        return after.sub_(logsigmoid(margin)).sum(2)

    def draw_blocks(
        self,
        sums: tuple[Tensor, Tensor],
        ladder: BlockLadder,
        old: tuple[Tensor, Tensor],
        scores: Tensor,
        noise: Tensor,
        relax: float,
    ) -> tuple[Tensor, Tensor]:
        """The blocks of a level share no cell, so they are drawn at once, and at every rung."""
        square, side = sums
        effects, rungs = (tensor.clone() for tensor in old)
        priors = torch.diag_embed(ladder.precisions.T)  # [rungs, d, d]
        for level in ladder.levels:
            members = ladder.members[level]
            before = effects[..., level].mT.clone()
            effects[..., level] = 0
            # The cells' linear terms, given the other levels' effects.
            rest = side - (square * (effects @ ladder.members)[:, None]).sum(2)

            # The factor is [chains, blocks, rungs, d, d], and the whitened side has one d less.
            factor = cholesky((square @ members.T).movedim(-1, 1)[:, :, None] + priors)
            white = _solve_lower(factor, (rest @ members.T).mT[:, :, None, :, None])[..., 0]
            shrinkage = ladder.precisions.T / factor.diagonal(dim1=-2, dim2=-1).square()
            log_evidence = (white.square() + shrinkage.log()).sum(-1) / 2
            best = (log_evidence + scores[:, level]).argmax(-1)

            # Over-relaxation is valid only for a block that keeps its rung.
            relaxation = (best == rungs[:, level]).to(side.dtype)[..., None, None] * relax
            level_noise = noise[..., level].mT[:, :, None]
            shaken = (1 - relaxation) * white + (1 - relaxation.square()).sqrt() * level_noise
            moved = _solve_upper(factor, shaken[..., None])[..., 0]
            moved = moved + relaxation * before[:, :, None]
            effects[..., level] = moved.take_along_dim(best[..., None, None], 2)[:, :, 0].mT
            rungs[:, level] = best
        return effects, rungs

    def draw_rotated(
        self, rows: Tensor, target: Tensor, rounds: list[Tensor], noise: Tensor, uniform: Tensor
    ) -> Tensor:
        """`rotations.py` has the method, in which the products of rows and target are F."""
        rank = rows.shape[2]
        rows = rows.permute(0, 3, 2, 1).contiguous()  # [chains, subjects, rank, nodes]
        products = rows @ target.permute(0, 3, 1, 2).contiguous()
        products, rotation = _turn_planes(products, rounds, noise[:, rank:], uniform[:, 1:])
        rotation = _reflect(products, rotation, noise[:, :rank], uniform[:, 0])
        return (rotation @ rows).permute(0, 3, 2, 1).contiguous()

    def draw_indicators(self, threshold: Tensor, coupling: Tensor, indicators: Tensor) -> Tensor:
        indicators = indicators.clone()
        for region in range(indicators.shape[1]):
            indicators[:, region] = (coupling[:, region] * indicators).sum(1) > threshold[:, region]
        return indicators

    def matmul(self, left: Tensor, right: Tensor) -> Tensor:
        return left @ right

    def _factor_and_whiten(self, precision: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        """L and L^-1 linear, with the batch as their second axis."""
        wide = widest(self._device)
        factor = cholesky(precision.movedim(-1, 1).to(wide))
        return factor, _solve_lower(factor, linear.movedim(-1, 1).to(wide))

    def whiten(self, precision: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        factor, white = self._factor_and_whiten(precision, linear)
        diagonal = factor.diagonal(dim1=-2, dim2=-1).mT
        return diagonal.to(linear), white.movedim(1, -1).to(linear)

    def draw_gaussian(self, precision: Tensor, linear: Tensor, noise: Tensor) -> Tensor:
        factor, white = self._factor_and_whiten(precision, linear)
        return _solve_upper(factor, white + noise.movedim(-1, 1)).movedim(1, -1).to(linear)


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _prior_of_rows(mean: Tensor, precision: Tensor) -> Tensor:
    """Each row's prior precision above its linear term, [nodes, systems, rank + 1, rank]."""
    means = mean.permute(1, 0, 3, 2)[..., None, :]  # [nodes, chains, subjects, 1, rank]
    identities = _identity(mean.shape[2], mean).expand(*means.shape[:3], -1, -1)
    prior = torch.cat([identities, means], -2)
    return prior.mul_(precision.T[..., None, None, None]).flatten(1, 2)


def _turn_planes(
    products: Tensor, rounds: list[Tensor], noise: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """Rotate F in each plane. Gives Q F and Q, each [chains, subjects, rank, rank] as F is.

    Each plane has two rows of `noise` and one of `uniform`.
    """
    rank = products.shape[-1]
    rotation = _identity(rank, products).expand_as(products)
    # F and the rotation so far, side by side  [chains, rank, 2 rank, subjects]
    both = torch.cat([products, rotation], 3).movedim(1, 3).contiguous()
    first = 0
    for r, s in rounds:
        planes = slice(first, first + len(r))
        first = planes.stop
        draws = [noise[:, 0::2][:, planes], noise[:, 1::2][:, planes], uniform[:, planes]]
        along = both[:, r, r] + both[:, s, s]
        across = both[:, s, r] - both[:, r, s]
        cosine, sine = turn(along, across, draws, torch.log, torch.where)
        cosine = cosine[:, :, None]
        sine = sine[:, :, None]
        upper = both[:, r]
        lower = both[:, s]
        both.index_copy_(1, r, cosine * upper + sine * lower)
        both.index_copy_(1, s, cosine * lower - sine * upper)
    products, rotation = both.movedim(3, 1).split(rank, 3)
    return products, rotation


def _reflect(products: Tensor, rotation: Tensor, noise: Tensor, uniform: Tensor) -> Tensor:
    """The rotation after a Metropolis step that proposes a reflection along (F'F)^-1 noise."""
    ridge = 1 + RIDGE * products.square().sum((2, 3), keepdim=True)
    factor = cholesky(products.mT @ products + ridge * _identity(products.shape[-1], products))
    axis = _solve_upper(factor, _solve_lower(factor, noise.mT[..., None]))
    # The reflection is I - scaled_axis axis'.
    scaled_axis = 2 * axis / axis.square().sum(2, keepdim=True)
    accepted = uniform[..., None, None].log() < -(scaled_axis.mT @ products @ axis)
    return rotation - torch.where(accepted, scaled_axis, 0.0) @ (axis.mT @ rotation)
