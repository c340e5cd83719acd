"""The kernels in plain torch: the path for any device, and the reference for the others."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.design import weighted
from nrr_torch.kernels.polya_gamma import draw_polya_gamma
from nrr_torch.kernels.predictor import LinearPredictor
from nrr_torch.kernels.protocol import BlockLadder, Groups, Main, Side, Stream
from nrr_torch.kernels.rotations import RIDGE, turn

# Weights [chains, pairs, subjects] and linear terms [chains or 1, pairs, subjects].
Dense = tuple[Tensor, Tensor]
_WITHOUT_FLOAT64 = ("mps",)


def has_float64(device: torch.device) -> bool:
    """Apple's GPUs do not."""
    return device.type not in _WITHOUT_FLOAT64


def widest(device: torch.device) -> torch.dtype:
    """float64, where the device has it."""
    return torch.float64 if has_float64(device) else torch.float32


class TorchStream:
    """A sweep's random numbers, from a generator seeded for that sweep alone."""

    def __init__(self, seed: int, chains: range, sweep: int, device: torch.device) -> None:
        entropy = np.random.SeedSequence(seed, spawn_key=(chains.start,))
        # Torch's CPU generator keeps 32 bits of a seed, so hashed seeds would repeat within a run.
        start = int(entropy.generate_state(1, np.uint64)[0] >> 2)
        self.generator = torch.Generator(device).manual_seed(start + sweep)
        self._chains, self._device = len(chains), device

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


def _lower(factor: Tensor, side: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, side, upper=False)


def _upper(factor: Tensor, side: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.mT, side, upper=True)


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

    def observe(self, edges: Tensor) -> None:
        each = edges.to(self._device, torch.float32).reshape(-1, *edges.shape[-2:])
        if edges.is_floating_point():
            self._values, self._observed = each.nan_to_num(), (~each.isnan()).to(each.dtype)
        else:
            self._linear, self._observed = each / 2, each.abs()

    def polya_gamma(self, tilt: Tensor, rng: Stream) -> Tensor:
        assert isinstance(rng, TorchStream)
        return draw_polya_gamma(tilt, rng.generator)

    def augment(self, predictor: LinearPredictor, rng: Stream) -> Dense:
        return self.polya_gamma(predictor.values(), rng).mul_(self._observed), self._linear

    def impute(self, predictor: LinearPredictor, rng: Stream) -> tuple[Tensor, Tensor, Tensor]:
        assert predictor.noise
        mean, values = predictor.values(), self._values
        if predictor.noise.counted:
            root, wide = predictor.noise.precision.sqrt()[..., None], widest(self._device)
            near, far, turned = weighted.mirrored(
                *weighted.count_interval(values.to(wide), mean, root)
            )
            uniform = rng.uniform(*mean.shape[1:]).to(wide)
            tail = weighted.upper_tail(far).lerp(weighted.upper_tail(near), uniform)
            # So far out that the tail is zero, all the mass is at the near end.
            drawn = torch.where(tail > 0, -torch.special.ndtri(tail), near).clamp(near, far)
            values = mean + torch.where(turned, -drawn, drawn).to(mean.dtype) / root
        return values, self._observed.sum(2), ((values - mean) * self._observed).square_().sum(2)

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
        weight, linear = augmented
        residual = torch.addcmul(
            linear, weight, predictor.pair_term().add_(predictor.cell_term()), value=-1
        )
        chains, nodes, rank, subjects = mean.shape
        pair_of = to_matrices(
            torch.arange(len(predictor.cell), device=self._device), 0, predictor.directed
        )
        regions, partners = len(pair_of), [slice(nodes - len(pair_of), nodes), slice(len(pair_of))]
        # Each chain's subject is one system. A batched product is several times slower on a CPU
        # when an operand is a transposed view, so the coordinates are kept in both layouts.
        rows = predictor.coordinates.permute(0, 3, 1, 2).clone(
            memory_format=torch.contiguous_format
        )
        rows = rows.flatten(0, 1)  # [systems, nodes, rank]
        columns = rows.mT.clone(memory_format=torch.contiguous_format)
        # One product gives a region's precision and, as a last row, its linear term.
        left = rows.new_empty(len(rows), rank + 1, regions)
        identity = torch.eye(rank, dtype=rows.dtype, device=rows.device)
        pull = mean.permute(1, 0, 3, 2)[..., None, :]
        prior = torch.cat([identity.expand(*pull.shape[:3], -1, -1), pull], -2)
        prior = prior.mul_(precision.T[..., None, None, None]).flatten(1, 2)
        noise = (noise * math.sqrt(1 - relax**2)).permute(1, 0, 3, 2).flatten(1, 2)[..., None]
        scale = rows.new_empty(chains, subjects, regions)
        residuals = left[:, rank].unflatten(0, (chains, subjects))
        for node, pairs in enumerate(torch.cat([pair_of, pair_of.T])[:nodes]):
            others = partners[node // regions]
            scale.copy_(weight.index_select(1, pairs).mT)
            torch.mul(columns[..., others], scale.flatten(0, 1)[:, None], out=left[:, :rank])
            residuals.copy_(residual.index_select(1, pairs).mT)
            # A region has no edge to itself. Its entry points at pair 0.
            left[..., node % regions].zero_()
            sums = torch.baddbmm(prior[node], left, rows[:, others])
            factor = cholesky(sums[:, :rank])
            white = torch.add(noise[node], _lower(factor, sums[:, rank:].mT), alpha=1 - relax)
            row = _upper(factor, white)[..., 0].add_(columns[..., node], alpha=relax)
            rows[:, node], columns[..., node] = row, row
        return rows.unflatten(0, (chains, subjects)).permute(0, 2, 3, 1).contiguous()

    def pair_sums(self, augmented: Dense, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        (weight, residual), features = self.edge_sums(augmented, predictor), predictor.features
        products = (features[:, None] * features).flatten(0, 1)
        return (products @ weight).unflatten(1, (len(features), -1)), features @ residual

    def cell_sums(self, augmented: Dense, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        weight, linear = augmented
        residual = torch.addcmul(
            linear, weight, predictor.pair_term().add_(predictor.latent_term()), value=-1
        )
        # index_add would be cheaper, but on a GPU it adds in an order that changes from run to run.
        cells = torch.arange(predictor.cell_effects.shape[1], device=self._device)
        members = (cells[:, None] == predictor.cell).to(weight.dtype)
        return members @ weight, members @ residual

    def edge_sums(self, augmented: Dense, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        weight, linear = augmented
        residual = torch.addcmul(
            linear, weight, predictor.latent_term() + predictor.cell_term(), value=-1
        )
        return weight.mT, residual.mT

    def sum_groups(self, values: Tensor, groups: Groups) -> Tensor:
        numbers = torch.arange(len(groups), device=self._device)
        return (numbers[:, None] == groups.of).to(values.dtype) @ values

    def collapse(
        self, sums: tuple[Tensor, Tensor], features: Tensor, groups: Groups, precision: Tensor
    ) -> tuple[Tensor, Tensor]:
        weight, linear, features = (x.to(widest(self._device)) for x in (*sums, features))
        total = self.sum_groups(weight, groups) + precision[:, None]
        pulls = torch.stack([self.sum_groups(weight * x[:, None], groups) for x in features], 1)
        shares = pulls / total[:, None]
        square = torch.einsum("ji,ki,cil->cjkl", features, features, weight)
        square -= torch.einsum("cjgl,ckgl->cjkl", shares, pulls)
        side = features @ linear - (shares * self.sum_groups(linear, groups)[:, None]).sum(2)
        return square.to(precision.dtype), side.to(precision.dtype)

    def _log_chances(self, predictor: Tensor, precision: Tensor, counted: bool) -> Tensor:
        values = self._values.to(widest(self._device))
        return (
            weighted.log_chance(values, predictor, precision[..., None], counted) * self._observed
        )

    def score(self, predictor: LinearPredictor, total: Tensor | None = None) -> Tensor:
        values = predictor.values()
        if noise := predictor.noise:
            scores = self._log_chances(values, *noise).sum((1, 2))
        else:
            terms = torch.nn.functional.logsigmoid((values * self._linear).mul_(2))
            scores = terms.mul_(self._observed).sum((1, 2), dtype=widest(self._device))
        if total is not None:
            if noise is None:
                values.sigmoid_()
            elif noise.counted:
                values = weighted.mean_log_count(values, 1 / noise.precision[..., None])
            total += values.sum(0)
        return scores

    def score_scaled(self, predictor: LinearPredictor, scale: Tensor) -> Tensor:
        margin = predictor.values().mul_(self._linear).mul_(2 * scale[:, None, None])
        likelihood = torch.nn.functional.logsigmoid(margin).mul_(self._observed)
        slope = margin.neg().sigmoid_().mul_(margin)
        terms = (likelihood, slope, margin.sigmoid().mul_(margin).mul_(slope))
        return torch.stack([term.sum((1, 2), dtype=widest(self._device)) for term in terms])

    def score_translated(
        self, predictor: LinearPredictor, shift: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        predictor = replace(predictor, coordinates=predictor.coordinates + shift[..., None])
        terms, residual = self._binary_terms(predictor)
        nodes = torch.arange(shift.shape[1], device=self._device)[:, None]
        of_nodes, ends = torch.zeros_like(shift), predictor.ends()
        for own, other in (ends, ends[::-1]):
            # An axis at a time, so that no tensor is larger than the edges.
            rows = predictor.coordinates.unbind(2)
            pulls = [x.index_select(1, other).mul_(residual).sum(2) for x in rows]
            of_nodes += (nodes == own).to(shift.dtype) @ torch.stack(pulls, 2)
        return terms.sum(1, dtype=widest(self._device)), of_nodes, residual.sum(2)

    def score_pairs(self, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        terms, residual = self._binary_terms(predictor)
        return terms, predictor.features @ residual.mT

    def _binary_terms(self, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        """Each pair's log-likelihood, and each edge less its probability."""
        margin = predictor.values().mul_(self._linear).mul_(2)
        terms = torch.nn.functional.logsigmoid(margin).mul_(self._observed).sum(2)
        return terms, margin.neg_().sigmoid_().mul_(self._linear).mul_(2)

    def score_shifted(
        self, predictor: LinearPredictor, shift: Tensor, precision: Tensor | None = None
    ) -> Tensor:
        if (noise := predictor.noise) and precision is not None:
            values = predictor.values()
            after = self._log_chances(values + shift[..., None], precision, noise.counted)
            return (after - self._log_chances(values, *noise)).sum(2).to(shift.dtype)
        signs, log_chance = 2 * self._linear, torch.nn.functional.logsigmoid
        margin = predictor.values().mul_(signs)
        return (
            log_chance(torch.addcmul(margin, signs, shift[..., None]))
            .sub_(log_chance(margin))
            .sum(2)
        )

    def draw_blocks(
        self,
        sums: tuple[Tensor, Tensor],
        ladder: BlockLadder,
        old: tuple[Tensor, Tensor],
        scores: Tensor,
        noise: Tensor,
        relax: float,
    ) -> tuple[Tensor, Tensor]:
        (square, side), (effects, rungs) = sums, (tensor.clone() for tensor in old)
        priors = torch.diag_embed(ladder.precisions.T)
        for level in ladder.levels:
            before, members = effects[..., level].mT.clone(), ladder.members[level]
            effects[..., level] = 0
            rest = side - (square * (effects @ ladder.members)[:, None]).sum(2)
            # [chains, blocks, rungs, d, d]
            factor = cholesky((square @ members.T).movedim(-1, 1)[:, :, None] + priors)
            white = _lower(factor, (rest @ members.T).mT[:, :, None, :, None])[..., 0]
            shrunk = ladder.precisions.T / factor.diagonal(dim1=-2, dim2=-1).square()
            best = ((white.square() + shrunk.log()).sum(-1) / 2 + scores[:, level]).argmax(-1)
            kept = (best == rungs[:, level]).to(side.dtype)[..., None, None] * relax
            shaken = (1 - kept) * white + (1 - kept.square()).sqrt() * noise[..., level].mT[
                :, :, None
            ]
            moved = _upper(factor, shaken[..., None])[..., 0] + kept * before[:, :, None]
            effects[..., level] = moved.take_along_dim(best[..., None, None], 2)[:, :, 0].mT
            rungs[:, level] = best
        return effects, rungs

    def draw_rotated(
        self, rows: Tensor, target: Tensor, rounds: list[Tensor], noise: Tensor, uniform: Tensor
    ) -> Tensor:
        rank, rows = rows.shape[2], rows.permute(0, 3, 2, 1).contiguous()
        products = rows @ target.permute(0, 3, 1, 2).contiguous()
        identity = torch.eye(rank, dtype=rows.dtype, device=rows.device)
        # F and the rotation so far, side by side  [chains, rank, 2 rank, subjects]
        both = torch.cat([products, identity.expand_as(products)], 3).movedim(1, 3).contiguous()
        sizes = [planes.shape[1] for planes in rounds]
        draws = noise[:, rank::2], noise[:, rank + 1 :: 2], uniform[:, 1:]
        for (r, s), *own in zip(rounds, *(x.split(sizes, 1) for x in draws), strict=True):
            along, across = both[:, r, r] + both[:, s, s], both[:, s, r] - both[:, r, s]
            cosine, sine = (x[:, :, None] for x in turn(along, across, own, torch.log, torch.where))
            upper, lower = both[:, r], both[:, s]
            both.index_copy_(1, r, cosine * upper + sine * lower)
            both.index_copy_(1, s, cosine * lower - sine * upper)
        products, rotation = both.movedim(3, 1).split(rank, 3)
        ridge = 1 + RIDGE * products.square().sum((2, 3), keepdim=True)
        factor = cholesky(products.mT @ products + ridge * identity)
        axis = _upper(factor, _lower(factor, noise[:, :rank].mT[..., None]))
        twice = 2 * axis / axis.square().sum(2, keepdim=True)
        accepted = uniform[:, 0, :, None, None].log() < -(twice.mT @ products @ axis)
        rotation = rotation - torch.where(accepted, twice, 0.0) @ (axis.mT @ rotation)
        return (rotation @ rows).permute(0, 3, 2, 1).contiguous()

    def draw_indicators(self, threshold: Tensor, coupling: Tensor, indicators: Tensor) -> Tensor:
        indicators = indicators.clone()
        for region in range(indicators.shape[1]):
            indicators[:, region] = (coupling[:, region] * indicators).sum(1) > threshold[:, region]
        return indicators

    def matmul(self, left: Tensor, right: Tensor) -> Tensor:
        return left @ right

    def _whiten(self, precision: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        wide = widest(self._device)
        factor = cholesky(precision.movedim(-1, 1).to(wide))
        return factor, _lower(factor, linear.movedim(-1, 1).to(wide))

    def whiten(self, precision: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        factor, white = self._whiten(precision, linear)
        return factor.diagonal(dim1=-2, dim2=-1).mT.to(linear), white.movedim(1, -1).to(linear)

    def draw_gaussian(self, precision: Tensor, linear: Tensor, noise: Tensor) -> Tensor:
        factor, white = self._whiten(precision, linear)
        return _upper(factor, white + noise.movedim(-1, 1)).movedim(1, -1).to(linear)
