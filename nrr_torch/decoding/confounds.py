"""The columns by which a decoder allows for confounds, built from its training scans alone."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.trait import Trait
from nrr_torch.decoding.task import Task
from nrr_torch.design.spline import SplineBasis, usual_functions

# Independent people for each function of the numeric confounds' curves.
_GROUPS_FOR_EACH = 15


class _LevelColumns(NamedTuple):
    """Centred indicators. A level that training never saw has zeros: the training scans' mean."""

    seen: Tensor  # the levels' codes
    shares: Tensor

    def at(self, values: Tensor) -> Tensor:
        indicators = (values[:, None] == self.seen).double()
        return (indicators - self.shares) * indicators.sum(1, keepdim=True)


class _CurveColumns(NamedTuple):
    """A spline, held level beyond the training values: its last slopes rest on few people."""

    basis: SplineBasis

    def at(self, values: Tensor) -> Tensor:
        return self.basis.at(values.clamp(self.basis.knots[0], self.basis.knots[-1])).T


def _columns_of(confound: Trait, functions: int) -> _LevelColumns | _CurveColumns:
    seen, counts = confound.values.unique(return_counts=True)
    if confound.levels or len(seen) == 1:
        return _LevelColumns(seen, counts.double() / counts.sum())
    return _CurveColumns(SplineBasis.of(confound.values, functions))


class ConfoundColumns:
    """Maps the confounds' values [scans] by name to a design [scans, columns], with a constant."""

    def __init__(self, task: Task) -> None:
        curves = max(1, sum(not confound.levels for confound in task.confounds))
        affordable = 1 + task.groups // (_GROUPS_FOR_EACH * curves)
        functions = min(affordable, usual_functions(task.groups))
        self._columns = {trait.name: _columns_of(trait, functions) for trait in task.confounds}

    def __call__(self, given: Mapping[str, Tensor], scans: int) -> Tensor:
        constant = torch.ones(scans, 1, dtype=torch.float64, device="cpu")
        of_confounds = [columns.at(given[name]) for name, columns in self._columns.items()]
        return torch.cat([constant, *of_confounds], 1)
