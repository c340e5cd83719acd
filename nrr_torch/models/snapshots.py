"""The cohort's own subjects, as a few posterior draws of their linear predictor describe them."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nrr_torch.design.families import Forecast
from nrr_torch.design.problem import Problem
from nrr_torch.kernels.predictor import LinearPredictor
from nrr_torch.models.protocol import CohortPredictive


@dataclass(frozen=True)
class _OneChainStream:
    """A NumPy generator in the place of a `Stream` with one chain."""

    generator: np.random.Generator

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.generator.standard_normal((1, *shape), np.float32))

    def uniform(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.generator.random((1, *shape), np.float32))


class FromSnapshots(CohortPredictive):
    """Replicates and forecasts for any model that keeps snapshots of its linear predictor."""

    problem: Problem

    @property
    @abstractmethod
    def snapshots(self) -> LinearPredictor:
        """The linear predictor in a few draws, which stand in the place of its chains."""

    def replicates(
        self, subjects: Tensor, count: int, rng: np.random.Generator
    ) -> Iterator[Tensor]:
        snapshots = self.snapshots.part(slice(None), subjects)
        stream = _OneChainStream(rng)
        for number in range(count):
            draw = number * len(snapshots.coordinates) // count  # spread evenly over the snapshots
            predictor = snapshots.part(slice(draw, draw + 1), slice(None))
            precision = predictor.noise.precision if predictor.noise else None
            edges = self.problem.family.draw(_values_by_subject(predictor)[None], precision, stream)
            yield self.problem.simulated(edges[0])

    def forecast(self, subject: Tensor, pair: Tensor) -> Forecast:
        predictor = self.snapshots
        scale = self.problem.scale
        assert predictor.noise
        mean = scale.from_kernels(predictor.at(pair, subject).double())
        sd = predictor.noise.precision[:, pair].double().rsqrt() * scale.unit
        return Forecast(mean, sd, predictor.noise.counted)


def _values_by_subject(predictor: LinearPredictor) -> Tensor:
    """One draw's linear predictor as [subjects, pairs], summed in a network's order in memory."""
    values = predictor.features.T @ predictor.pair_effects[0]
    by_cell = predictor.cell_effects[0].T.contiguous()
    values += by_cell if by_cell.shape[1] == 1 else by_cell.index_select(1, predictor.cell)
    if predictor.coordinates.any():
        values += predictor.latent_term()[0].T
    if predictor.grouped:
        values += predictor.grouped.effects[0, predictor.grouped.group]
    return values
