"""The Triton kernels behind the backend protocol.

The small dense algebra is the torch reference's.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from triton import cdiv, next_power_of_2

from nrr_torch.cohort.pairs import neighbours, node_ends
from nrr_torch.kernels.predictor import LinearPredictor
from nrr_torch.kernels.protocol import Groups, Stream, Work
from nrr_torch.kernels.reference import Dense, TorchKernels
from nrr_torch.kernels.triton import edges, likelihood, scans, weighted
from nrr_torch.kernels.triton import groups as grouping
from nrr_torch.kernels.triton.capture import capture
from nrr_torch.kernels.triton.launch import INTERPRETED, launch, tile
from nrr_torch.kernels.triton.predictor import Factors
from nrr_torch.kernels.triton.stream import DeviceStream

# Subjects in a tile: a warp's worth. The side of a product: the least that `tl.dot` takes.
_WIDTH, _DEPTH = 32, 16


def _floats(*tensors: Tensor) -> list[Tensor]:
    return [tensor.float().contiguous() for tensor in tensors]


def _own(array: Tensor, predictor: Factors) -> tuple[Tensor, int]:
    """An array [chains or 1, pairs, subjects], and whether each chain has a part of its own."""
    assert len(array) in (1, predictor.chains) and array.shape[1:] == (
        predictor.pairs,
        predictor.subjects,
    )
    return array.contiguous(), int(len(array) > 1)


def _noise(predictor: LinearPredictor) -> tuple[Tensor | None, str]:
    """The noise's precision, and the family of edges that it stands for."""
    if predictor.noise is None:
        return None, "binary"
    precision, counted = predictor.noise
    assert precision.shape == predictor.pair_effects.shape[::2]
    return precision.float().contiguous(), "count" if counted else "continuous"


class TritonKernels(TorchKernels):
    """No method waits for the device, and none takes more launches for more regions.

    Augmented edges are two tensors: binary edges' weights and their signs, or each pair's
    precision and the weighted edges' values.
    """

    name = "triton"

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self._known_tables: dict[tuple[int, bool], list[Tensor]] = {}
        self.captured: Any = None

    def close(self) -> None:
        """The graphs refer back to the kernels, so their memory would wait for the collector."""
        self.captured = None

    def worth_capturing(self, chains: int, sweeps: int) -> bool:
        return self._device.type == "cuda" and not INTERPRETED

    def capture(self, works: Sequence[Work]) -> list[Work]:
        return capture(works, self._device)

    def stream(self, seed: int, chains: range, sweep: int) -> DeviceStream:  # type: ignore[override]
        return DeviceStream(seed, chains, sweep, self._device)

    def observe(self, edges: Tensor) -> None:
        self._shape = edges.shape[-2:]
        dtype = torch.float32 if edges.is_floating_point() else torch.int8
        self._edges = edges.to(self._device, dtype).reshape(-1, *self._shape).contiguous()
        if edges.is_floating_point():
            self._counts = (~self._edges.isnan()).sum(2, dtype=torch.float32)

    def _tables(self, predictor: LinearPredictor) -> list[Tensor]:
        """Each pair's nodes, each node's pairs, and its partners in them.

        None is ever dropped, for a captured graph may hold its address.
        """
        nodes, directed = key = predictor.coordinates.shape[1], predictor.directed
        if key not in self._known_tables:
            ends = torch.stack(node_ends(nodes, self._device, directed))
            tables = (ends, *neighbours(nodes, self._device, directed))
            self._known_tables[key] = [table.int().contiguous() for table in tables]
        return self._known_tables[key]

    def _factors(self, predictor: LinearPredictor) -> Factors:
        chains, nodes, rank, subjects = predictor.coordinates.shape
        terms, cells, pairs = (
            len(predictor.features),
            predictor.cell_effects.shape[1],
            len(predictor.cell),
        )
        ends = self._tables(predictor)[0]
        # Kernels check no bounds.
        assert self._shape == (pairs, subjects) and ends.shape == (2, pairs)
        assert predictor.pair_effects.shape == (chains, terms, pairs)
        assert predictor.features.shape == (terms, subjects)
        assert self._edges.is_floating_point() == (predictor.noise is not None)
        assert predictor.cell_effects.shape == (chains, cells, subjects)
        grouped: tuple[Any, ...] = (None, None, 0)
        if predictor.grouped:
            effects, group = predictor.grouped
            assert effects.shape[::2] == (chains, pairs) and group.shape == (subjects,)
            grouped = (*_floats(effects), group.contiguous(), effects.shape[1])
        tensors = _floats(
            predictor.coordinates,
            predictor.pair_effects,
            predictor.features,
            predictor.cell_effects,
        )
        sizes = (chains, nodes, rank, terms, cells, pairs, subjects)
        return Factors._make((*tensors, predictor.cell.contiguous(), ends, *grouped, *sizes))

    def _empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=torch.float32, device=self._device)

    def _each_edge(
        self, function: Any, predictor: Factors, *arguments: Any, warps: int = 4
    ) -> None:
        """One edge to a thread."""
        height = tile(predictor.chains * predictor.pairs, warps)
        grid = (cdiv(predictor.chains * predictor.pairs, height), cdiv(predictor.subjects, _WIDTH))
        launch(function, self._device, grid, predictor, *arguments, height, _WIDTH, warps=warps)

    def _each_pair(self, function: Any, predictor: Factors, *arguments: Any) -> None:
        """One chain's pair to a warp, which loops over the subjects."""
        height = tile(predictor.chains * predictor.pairs, 4)
        grid = (cdiv(predictor.chains * predictor.pairs, height),)
        launch(function, self._device, grid, predictor, *arguments, height, _WIDTH)

    def polya_gamma(self, tilt: Tensor, rng: Stream) -> Tensor:
        assert isinstance(rng, DeviceStream)
        return rng.polya_gamma(tilt)

    def augment(self, predictor: LinearPredictor, rng: Stream) -> Dense:
        assert isinstance(rng, DeviceStream)
        factors = self._factors(predictor)
        weight = self._empty(factors.chains, factors.pairs, factors.subjects)
        arguments = (*_own(self._edges, factors), rng.key, rng.next_call(), weight)
        # A tile draws until its last edge is accepted, so a small one wastes fewer draws.
        self._each_edge(edges.draw_weights, factors, *arguments, warps=2)
        return weight, self._edges

    def impute(self, predictor: LinearPredictor, rng: Stream) -> tuple[Tensor, Tensor, Tensor]:
        assert isinstance(rng, DeviceStream)
        factors, (precision, family) = self._factors(predictor), _noise(predictor)
        squares, drawn, call = self._empty(factors.chains, factors.pairs), None, 0
        if family == "count":
            drawn, call = self._empty(*squares.shape, factors.subjects), rng.next_call()
        arguments = (*_own(self._edges, factors), precision, rng.key, call, drawn, squares)
        self._each_pair(weighted.impute, factors, *arguments)
        return self._edges if drawn is None else drawn, self._counts, squares

    def weigh(self, values: Tensor, precision: Tensor) -> Dense:
        return precision, values

    def unpack(self, augmented: Dense) -> Dense:
        weight, values = augmented
        if not values.is_floating_point():
            return weight, values / 2
        weight = weight[..., None] * ~values.isnan()
        return weight, weight * values.nan_to_num()

    def _terms(self, augmented: Dense, predictor: Factors) -> tuple[Tensor, Tensor, int]:
        weight, values = augmented
        axes = 2 if values.is_floating_point() else 3
        assert weight.shape == (predictor.chains, predictor.pairs, predictor.subjects)[:axes]
        return weight.float().contiguous(), *_own(values, predictor)

    def _residuals(
        self, augmented: Dense, predictor: Factors, without: str
    ) -> tuple[Tensor, Tensor]:
        """Each edge's weight, and the linear term that is left for the term `without`."""
        terms = self._terms(augmented, predictor)
        out = self._empty(predictor.chains, predictor.pairs, predictor.subjects)
        spread = torch.empty_like(out) if terms[0].ndim == 2 else None
        self._each_edge(edges.find_residuals, predictor, *terms, out, spread, without)
        return terms[0] if spread is None else spread, out

    def draw_rows(
        self,
        augmented: Dense,
        predictor: LinearPredictor,
        mean: Tensor,
        precision: Tensor,
        noise: Tensor,
        relax: float,
    ) -> Tensor:
        factors = self._factors(predictor)
        old = factors.coordinates
        assert mean.shape == noise.shape == old.shape and precision.shape == old.shape[:2]
        rows, (_, pair_of, partner_of) = old.clone(), self._tables(predictor)
        # Eight subjects are the least that memory is read in. Few to a program make many programs.
        height, width = 16, tile(factors.subjects, 8)
        launch(
            scans.draw_rows,
            self._device,
            (factors.chains * cdiv(factors.subjects, width),),
            *(rows, old, *self._residuals(augmented, factors, "latent"), pair_of, partner_of),
            *(*_floats(mean, precision, noise), float(relax), math.sqrt(1 - relax**2)),
            *(*pair_of.shape, factors.pairs, factors.subjects),
            *(factors.rank, height, width),
        )
        return rows

    def pair_sums(self, augmented: Dense, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        factors = self._factors(predictor)
        chains, terms, pairs = predictor.pair_effects.shape
        square, side = self._empty(chains, terms, terms, pairs), self._empty(chains, terms, pairs)
        height = tile(chains * pairs, 16)
        grid = (cdiv(chains * pairs, height) * (terms + 1), cdiv(terms, _DEPTH))
        arguments = (*self._terms(augmented, factors), square, side, _DEPTH, height, _DEPTH)
        launch(edges.sum_pairs, self._device, grid, factors, *arguments)
        return square, side

    def cell_sums(self, augmented: Dense, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        weight, residual = self._residuals(augmented, self._factors(predictor), "cell")
        cells = torch.arange(predictor.cell_effects.shape[1], device=self._device)
        members = (cells[:, None] == predictor.cell).to(weight.dtype)
        return members @ weight, members @ residual

    def edge_sums(self, augmented: Dense, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        weight, residual = self._residuals(augmented, self._factors(predictor), "pair")
        return weight.mT, residual.mT

    def sum_groups(self, values: Tensor, groups: Groups) -> Tensor:
        chains, subjects, items = values.shape
        assert subjects == len(groups.of)
        out, height = self._empty(chains, len(groups), items), tile(chains * items, 128)
        grid = (cdiv(chains * items, height) * len(groups),)
        arguments = (*_floats(values), groups.members, groups.starts, out)
        sizes = (chains, subjects, len(groups), items)
        launch(grouping.sum_groups, self._device, grid, *arguments, *sizes, height)
        return out

    def collapse(
        self, sums: tuple[Tensor, Tensor], features: Tensor, groups: Groups, precision: Tensor
    ) -> tuple[Tensor, Tensor]:
        (chains, subjects, items), terms = sums[1].shape, len(features)
        assert sums[0].shape == sums[1].shape and precision.shape == (chains, items)
        assert subjects == len(groups.of) == features.shape[1]
        square, side = self._empty(chains, terms, terms, items), self._empty(chains, terms, items)
        height, depth = tile(chains * items, 32), tile(terms, 4)
        launch(
            grouping.collapse,
            self._device,
            (cdiv(chains * items, height), cdiv(terms, depth), cdiv(terms, depth)),
            *(*_floats(*sums, features), groups.members, groups.starts, *_floats(precision)),
            *(square, side, chains, subjects, len(groups), items, terms, height, depth),
            warps=1,
        )
        return square, side

    def _pair_scores(
        self, predictor: LinearPredictor, shift: Tensor | None, after: Tensor | None
    ) -> Tensor:
        factors, (precision, family) = self._factors(predictor), _noise(predictor)
        out = self._empty(factors.chains, factors.pairs)
        assert all(each is None or each.shape == out.shape for each in (shift, after))
        arguments = (*_own(self._edges, factors), precision, shift, after, out, family)
        self._each_pair(likelihood.score, factors, *arguments)
        return out

    def score(self, predictor: LinearPredictor, total: Tensor | None = None) -> Tensor:
        scores = self._pair_scores(predictor, None, None).sum(1, dtype=torch.float64)
        if total is not None:
            factors, (precision, family) = self._factors(predictor), _noise(predictor)
            assert total.shape == self._shape and total.is_contiguous()
            height = tile(factors.pairs, 4)
            grid = (cdiv(factors.pairs, height), cdiv(factors.subjects, _WIDTH))
            arguments = (factors, precision, total, family, height, _WIDTH)
            launch(likelihood.add_means, self._device, grid, *arguments)
        return scores

    def score_scaled(self, predictor: LinearPredictor, scale: Tensor) -> Tensor:
        factors = self._factors(predictor)
        assert scale.shape == (factors.chains,)
        out = self._empty(3, factors.chains, factors.pairs)
        arguments = (*_own(self._edges, factors), *_floats(scale), out)
        self._each_pair(likelihood.score_scaled, factors, *arguments)
        return out.sum(2, dtype=torch.float64)

    def score_translated(
        self, predictor: LinearPredictor, shift: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        moved = replace(predictor, coordinates=predictor.coordinates + shift[..., None])
        factors, (ends, pair_of, partner_of) = self._factors(moved), self._tables(moved)
        chains, pairs, rank = factors.chains, factors.pairs, factors.rank
        depth = next_power_of_2(2 * rank)
        sums, pulls = self._empty(2, chains, pairs), self._empty(chains, pairs, depth)
        arguments = (*_own(self._edges, factors), sums, pulls, depth)
        self._each_pair(likelihood.score_gradient, factors, *arguments)
        # A node is pulled by the other end of each of its pairs.
        places = pair_of * 2 + (partner_of == ends[1][pair_of])
        each = pulls[..., : 2 * rank].reshape(chains, -1, rank)[:, places]
        return sums[0].sum(1, dtype=torch.float64), each.sum(2), sums[1]

    def score_pairs(self, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        factors = self._factors(predictor)
        out = self._empty(factors.chains, factors.pairs, factors.subjects)
        self._each_edge(likelihood.list_residuals, factors, *_own(self._edges, factors), out)
        return self._pair_scores(predictor, None, None), factors.features @ out.mT

    def score_shifted(
        self, predictor: LinearPredictor, shift: Tensor, precision: Tensor | None = None
    ) -> Tensor:
        after = _noise(predictor)[0] if precision is None else precision.float().contiguous()
        return self._pair_scores(predictor, shift.float().contiguous(), after)

    def draw_indicators(self, threshold: Tensor, coupling: Tensor, indicators: Tensor) -> Tensor:
        chains, regions = indicators.shape
        assert threshold.shape == indicators.shape and coupling.shape == (chains, regions, regions)
        out, block = self._empty(chains, regions), max(128, next_power_of_2(regions))
        arguments = (*_floats(threshold, coupling, indicators), out, regions, block)
        launch(scans.draw_indicators, self._device, (chains,), *arguments)
        return out
