"""The Triton kernels behind the backend protocol.

The small dense algebra is the torch reference's.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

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

_WIDTH = 32  # subjects in a tile: a warp's worth
_DEPTH = 16  # the side of a product: the least that `tl.dot` takes


def _float(tensor: Tensor) -> Tensor:
    """The tensor as kernels take it: float32 and contiguous."""
    return tensor.float().contiguous()


class _Tables(NamedTuple):
    """Which nodes and pairs go together, as int32."""

    ends: Tensor  # each pair's two nodes  [2, pairs]
    pair_of: Tensor  # each node's pairs  [nodes, neighbours]
    partner_of: Tensor  # its partner in each  [nodes, neighbours]


def _by_chain(array: Tensor, factors: Factors) -> tuple[Tensor, int]:
    """An array [chains or 1, pairs, subjects], and 1 if each chain has its own part, or else 0."""
    assert len(array) in (1, factors.chains)
    assert array.shape[1:] == (factors.pairs, factors.subjects)
    return array.contiguous(), int(len(array) > 1)


def _noise(predictor: LinearPredictor) -> tuple[Tensor | None, str]:
    """The noise's precision, and the family of edges that it stands for."""
    if predictor.noise is None:
        return None, "binary"
    precision, counted = predictor.noise
    assert precision.shape == predictor.pair_effects.shape[::2]
    return _float(precision), "count" if counted else "continuous"


class TritonKernels(TorchKernels):
    """The backend for NVIDIA GPUs.

    No method waits for the device, and none takes more launches for more regions.

    Augmented edges are two tensors: binary edges' weights and their signs, or each pair's
    precision and the weighted edges' values.
    """

    name = "triton"

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self._known_tables: dict[tuple[int, bool], _Tables] = {}
        self.captured: Any = None

    def close(self) -> None:
        """Drop the graphs. They refer back to the kernels, so would wait for the collector."""
        self.captured = None

    def can_capture(self) -> bool:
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

    def _tables(self, predictor: LinearPredictor) -> _Tables:
        """This predictor's tables. None is ever dropped: a captured graph may hold its address."""
        nodes = predictor.coordinates.shape[1]
        key = nodes, predictor.directed
        if key not in self._known_tables:
            ends = torch.stack(node_ends(nodes, self._device, predictor.directed))
            tables = (ends, *neighbours(nodes, self._device, predictor.directed))
            self._known_tables[key] = _Tables(*(table.int().contiguous() for table in tables))
        return self._known_tables[key]

    def _factors(self, predictor: LinearPredictor) -> Factors:
        """The predictor as a kernel's argument, checked here since kernels check no bounds."""
        chains, nodes, rank, subjects = predictor.coordinates.shape
        terms = len(predictor.features)
        cells = predictor.cell_effects.shape[1]
        pairs = len(predictor.cell)
        ends = self._tables(predictor).ends
        assert self._shape == (pairs, subjects) and ends.shape == (2, pairs)
        assert predictor.pair_effects.shape == (chains, terms, pairs)
        assert predictor.features.shape == (terms, subjects)
        assert self._edges.is_floating_point() == (predictor.noise is not None)
        assert predictor.cell_effects.shape == (chains, cells, subjects)
        factors = Factors(
            coordinates=_float(predictor.coordinates),
            pair_effects=_float(predictor.pair_effects),
            features=_float(predictor.features),
            cell_effects=_float(predictor.cell_effects),
            cell=predictor.cell.contiguous(),
            ends=ends,
            group_effects=None,
            group=None,
            groups=0,
            chains=chains,
            nodes=nodes,
            rank=rank,
            terms=terms,
            cells=cells,
            pairs=pairs,
            subjects=subjects,
        )
        if not predictor.grouped:
            return factors
        effects, group = predictor.grouped
        assert effects.shape[::2] == (chains, pairs) and group.shape == (subjects,)
        return factors._replace(
            group_effects=_float(effects), group=group.contiguous(), groups=effects.shape[1]
        )

    def _empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=torch.float32, device=self._device)

    def _each_edge(self, kernel: Any, factors: Factors, *arguments: Any, warps: int = 4) -> None:
        """Launch a kernel with one edge to a thread."""
        rows = factors.chains * factors.pairs
        height = tile(rows, warps)
        grid = (cdiv(rows, height), cdiv(factors.subjects, _WIDTH))
        launch(kernel, self._device, grid, factors, *arguments, height, _WIDTH, warps=warps)

    def _each_pair(self, kernel: Any, factors: Factors, *arguments: Any) -> None:
        """Launch a kernel with one chain's pair to a warp, which loops over the subjects."""
        rows = factors.chains * factors.pairs
        height = tile(rows, 4)
        launch(kernel, self._device, (cdiv(rows, height),), factors, *arguments, height, _WIDTH)

    def polya_gamma(self, tilt: Tensor, rng: Stream) -> Tensor:
        assert isinstance(rng, DeviceStream)
        return rng.polya_gamma(tilt)

    def augment(self, predictor: LinearPredictor, rng: Stream) -> Dense:
        assert isinstance(rng, DeviceStream)
        factors = self._factors(predictor)
        weight = self._empty(factors.chains, factors.pairs, factors.subjects)
        arguments = (*_by_chain(self._edges, factors), rng.key, rng.next_call(), weight)
        # A tile draws until its last edge is accepted, so a small one wastes fewer draws.
        self._each_edge(edges.draw_weights, factors, *arguments, warps=2)
        return weight, self._edges

    def impute(self, predictor: LinearPredictor, rng: Stream) -> tuple[Tensor, Tensor, Tensor]:
        assert isinstance(rng, DeviceStream)
        factors = self._factors(predictor)
        precision, family = _noise(predictor)
        squares = self._empty(factors.chains, factors.pairs)
        drawn = None
        call = 0
        if family == "count":
            drawn = self._empty(factors.chains, factors.pairs, factors.subjects)
            call = rng.next_call()
        arguments = (*_by_chain(self._edges, factors), precision, rng.key, call, drawn, squares)
        self._each_pair(weighted.impute, factors, *arguments)
        values = self._edges if drawn is None else drawn
        return values, self._counts, squares

    def weigh(self, values: Tensor, precision: Tensor) -> Dense:
        return precision, values

    def unpack(self, augmented: Dense) -> Dense:
        weight, values = augmented
        if not values.is_floating_point():
            return weight, values / 2
        weight = weight[..., None] * ~values.isnan()
        return weight, weight * values.nan_to_num()

    def _edge_arguments(self, augmented: Dense, factors: Factors) -> tuple[Tensor, Tensor, int]:
        """Augmented edges as a kernel's `weight`, `edges` and `per_chain`."""
        weight, values = augmented
        axes = 2 if values.is_floating_point() else 3
        assert weight.shape == (factors.chains, factors.pairs, factors.subjects)[:axes]
        return _float(weight), *_by_chain(values, factors)

    def _residuals(self, augmented: Dense, factors: Factors, without: str) -> tuple[Tensor, Tensor]:
        """Each edge's weight, and the linear term that is left for the term `without`."""
        weight, values, per_chain = self._edge_arguments(augmented, factors)
        residual = self._empty(factors.chains, factors.pairs, factors.subjects)
        # Weighted edges have one weight for each pair, which the kernel gives to each edge.
        edge_weight = torch.empty_like(residual) if weight.ndim == 2 else None
        arguments = (weight, values, per_chain, residual, edge_weight, without)
        self._each_edge(edges.find_residuals, factors, *arguments)
        if edge_weight is None:
            return weight, residual
        return edge_weight, residual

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
        rows = old.clone()
        tables = self._tables(predictor)
        nodes, neighbour_count = tables.pair_of.shape
        weight, residual = self._residuals(augmented, factors, "latent")
        height = 16
        # Eight subjects are the least that memory is read in. Few to a program make many programs.
        width = tile(factors.subjects, 8)
        grid = (factors.chains * cdiv(factors.subjects, width),)
        of_edges = (weight, residual, tables.pair_of, tables.partner_of)
        prior = (_float(mean), _float(precision))
        randomness = (_float(noise), float(relax), math.sqrt(1 - relax**2))
        sizes = (nodes, neighbour_count, factors.pairs, factors.subjects, factors.rank)
        arguments = (rows, old, *of_edges, *prior, *randomness, *sizes, height, width)
        launch(scans.draw_rows, self._device, grid, *arguments)
        return rows

    def pair_sums(self, augmented: Dense, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        factors = self._factors(predictor)
        chains, terms, pairs = predictor.pair_effects.shape
        precision = self._empty(chains, terms, terms, pairs)
        linear = self._empty(chains, terms, pairs)
        height = tile(chains * pairs, 16)
        grid = (cdiv(chains * pairs, height) * (terms + 1), cdiv(terms, _DEPTH))
        arguments = (factors, *self._edge_arguments(augmented, factors), precision, linear)
        launch(edges.sum_pairs, self._device, grid, *arguments, _DEPTH, height, _DEPTH)
        return precision, linear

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
        out = self._empty(chains, len(groups), items)
        height = tile(chains * items, 128)
        grid = (cdiv(chains * items, height) * len(groups),)
        arguments = (_float(values), groups.members, groups.starts, out)
        sizes = (chains, subjects, len(groups), items)
        launch(grouping.sum_groups, self._device, grid, *arguments, *sizes, height)
        return out

    def collapse(
        self, sums: tuple[Tensor, Tensor], features: Tensor, groups: Groups, precision: Tensor
    ) -> tuple[Tensor, Tensor]:
        weight, linear = sums
        chains, subjects, items = linear.shape
        terms = len(features)
        assert weight.shape == linear.shape and precision.shape == (chains, items)
        assert subjects == len(groups.of) == features.shape[1]
        precision_out = self._empty(chains, terms, terms, items)
        linear_out = self._empty(chains, terms, items)
        height = tile(chains * items, 32)
        depth = tile(terms, 4)
        grid = (cdiv(chains * items, height), cdiv(terms, depth), cdiv(terms, depth))
        of_subjects = (_float(weight), _float(linear), _float(features))
        of_groups = (groups.members, groups.starts, _float(precision))
        sizes = (chains, subjects, len(groups), items, terms)
        arguments = (*of_subjects, *of_groups, precision_out, linear_out, *sizes, height, depth)
        launch(grouping.collapse, self._device, grid, *arguments, warps=1)
        return precision_out, linear_out

    def _pair_scores(
        self,
        predictor: LinearPredictor,
        shift: Tensor | None = None,
        new_precision: Tensor | None = None,
    ) -> Tensor:
        """Each pair's log-likelihood [chains, pairs], or its gain from a `shift` that is given."""
        factors = self._factors(predictor)
        precision, family = _noise(predictor)
        out = self._empty(factors.chains, factors.pairs)
        assert shift is None or shift.shape == out.shape
        assert new_precision is None or new_precision.shape == out.shape
        arguments = (*_by_chain(self._edges, factors), precision, shift, new_precision, out, family)
        self._each_pair(likelihood.score, factors, *arguments)
        return out

    def score(self, predictor: LinearPredictor, total: Tensor | None = None) -> Tensor:
        scores = self._pair_scores(predictor).sum(1, dtype=torch.float64)
        if total is not None:
            factors = self._factors(predictor)
            precision, family = _noise(predictor)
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
        arguments = (*_by_chain(self._edges, factors), _float(scale), out)
        self._each_pair(likelihood.score_scaled, factors, *arguments)
        return out.sum(2, dtype=torch.float64)

    def score_translated(
        self, predictor: LinearPredictor, shift: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        moved = replace(predictor, coordinates=predictor.coordinates + shift[..., None])
        factors = self._factors(moved)
        depth = next_power_of_2(2 * factors.rank)
        sums = self._empty(2, factors.chains, factors.pairs)
        pulls = self._empty(factors.chains, factors.pairs, depth)
        arguments = (*_by_chain(self._edges, factors), sums, pulls, depth)
        self._each_pair(likelihood.score_gradient, factors, *arguments)
        pair_scores, level_gradient = sums

        # A node is pulled by the other end of each of its pairs.
        tables = self._tables(moved)
        places = tables.pair_of * 2 + (tables.partner_of == tables.ends[1][tables.pair_of])
        by_end = pulls[..., : 2 * factors.rank].reshape(factors.chains, -1, factors.rank)
        by_neighbour = by_end[:, places]  # [chains, nodes, neighbours, rank]
        return pair_scores.sum(1, dtype=torch.float64), by_neighbour.sum(2), level_gradient

    def score_pairs(self, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        factors = self._factors(predictor)
        out = self._empty(factors.chains, factors.pairs, factors.subjects)
        self._each_edge(likelihood.list_residuals, factors, *_by_chain(self._edges, factors), out)
        return self._pair_scores(predictor), factors.features @ out.mT

    def score_shifted(
        self, predictor: LinearPredictor, shift: Tensor, precision: Tensor | None = None
    ) -> Tensor:
        old_precision, _ = _noise(predictor)
        new_precision = old_precision if precision is None else _float(precision)
        return self._pair_scores(predictor, _float(shift), new_precision)

    def draw_indicators(self, threshold: Tensor, coupling: Tensor, indicators: Tensor) -> Tensor:
        chains, regions = indicators.shape
        assert threshold.shape == indicators.shape and coupling.shape == (chains, regions, regions)
        out = self._empty(chains, regions)
        block = max(128, next_power_of_2(regions))
        arguments = (_float(threshold), _float(coupling), _float(indicators), out, regions, block)
        launch(scans.draw_indicators, self._device, (chains,), *arguments)
        return out
