"""A trained decoder, as a torch module."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nrr_torch.cohort.labels import level_name
from nrr_torch.cohort.pairs import to_matrices, to_pairs
from nrr_torch.decoding.adjustment import Adjustment
from nrr_torch.decoding.calibration import Calibration, Errors, Parts
from nrr_torch.decoding.task import Task
from nrr_torch.errors import NrrError, listing

UNSEEN = -1  # the code of a confound's level that the training cohort lacks


class Decoder(nn.Module):
    """A `torch.nn.Module` from networks to a trait. `Fit.to_decoder` makes one.

    It gives the predictions of `Fit.decode`, and can be differentiated in the networks. All that
    it has learned is in buffers, apart from the confounds' splines, so `.to()` moves the work. To
    load a `state_dict`, make the module from the same run.

    Attributes:
        trait: The name of the trait that it predicts.
        levels: That trait's levels, in the order of the probabilities. Empty for a number.
        confounds: The names of the confounds that it needs.
    """

    edge_weights: Tensor  # of the standardised residual edges  [pairs, targets]
    intercept: Tensor
    scales: Tensor
    half_width: Tensor
    bias: Tensor

    def __init__(
        self,
        task: Task,
        adjustment: Adjustment,
        weights: Tensor,
        calibration: Calibration,
        errors: Errors,
    ) -> None:
        super().__init__()
        self.trait = task.trait.name
        self.levels = task.trait.levels
        self.confounds = tuple(confound.name for confound in task.confounds)
        self.outcome = task.outcome
        self.adjustment = adjustment
        self._confound_levels = {confound.name: confound.levels for confound in task.confounds}
        self._regions = task.regions
        self._directed = task.directed
        self.register_buffer("edge_weights", weights)
        for name, values in (calibration._asdict() | errors._asdict()).items():
            self.register_buffer(name, values)

    def forward(self, networks: Tensor, confounds: Mapping[str, Any] | None = None) -> Tensor:
        """Predict each network's trait.

        Args:
            networks: A tensor `[scans, V, V]` on the scale of the cohort's own, with the fit's
                regions in its order, and NaN for an edge that was not observed. Of an undirected
                network, only the lower triangle is read.
            confounds: A value for each scan, by each confound's name. A DataFrame will do.

        Returns:
            The predictions `[scans]` of a number, or the probabilities `[scans, levels]`.

        Raises:
            NrrError: If the networks have another shape, or a confound is not given.
        """
        size = self._regions
        if not isinstance(networks, Tensor) or networks.shape[1:] != (size, size):
            given = tuple(networks.shape) if isinstance(networks, Tensor) else type(networks)
            raise NrrError(f"The networks must be a tensor [scans, {size}, {size}], not {given}.")
        edges = to_pairs(networks, self._directed)
        parts = self.parts(edges, self.coded(confounds, len(edges)))
        predicted = self.outcome.link(parts.of_confounds + parts.of_network)
        return (predicted if self.levels else predicted[:, 0]).to(self.edge_weights)

    @property
    def weights(self) -> Tensor:
        """What one unit of each edge's working scale adds to the prediction, `[V, V]`.

        For levels it is `[levels, V, V]`, and adds to their log probabilities. Weights also cancel
        noise, so they do not show where the trait acts: `Fit.trends` does.
        """
        weights = self.edge_weights.T * self.adjustment.scale * self.scales[1]
        matrices = to_matrices(weights, 0, self._directed)
        return matrices if self.levels else matrices[0]

    @property
    def errors(self) -> Errors:
        return Errors(self.half_width, self.bias)

    def parts(self, edges: Tensor, given: Mapping[str, Tensor]) -> Parts:
        """The calibrated parts of the linear predictor, from edges [scans, pairs]."""
        residuals, of_confounds = self.adjustment(edges, given)
        of_network = (residuals @ self.edge_weights).to(of_confounds)
        return Calibration(self.intercept, self.scales).rescaled(Parts(of_confounds, of_network))

    def coded(self, confounds: Mapping[str, Any] | None, scans: int) -> dict[str, Tensor]:
        """A user's confounds as numbers and codes, float64 [scans] by name."""
        absent = [name for name in self.confounds if confounds is None or name not in confounds]
        if absent:
            raise NrrError(
                f"The fit is adjusted for {listing(absent)}, so a prediction needs each new "
                "person's value. Give a trait table with those columns (--traits, or traits=)."
            )
        return {
            name: _coded(name, levels, confounds[name], scans)  # type: ignore[index]
            for name, levels in self._confound_levels.items()
        }

    def extra_repr(self) -> str:
        return f"trait={self.trait!r}, confounds={self.confounds}, regions={self._regions}"


def _coded(name: str, levels: tuple[str, ...], given: Any, scans: int) -> Tensor:
    entries = np.array(given.tolist() if isinstance(given, Tensor) else given, object, ndmin=1)
    if entries.shape != (scans,):
        raise NrrError(f"There are {scans} networks, but {entries.size} values of {name!r}.")
    if levels:
        labels = map(level_name, entries)
        codes = [levels.index(label) if label in levels else UNSEEN for label in labels]
        return torch.tensor(codes, dtype=torch.float64, device="cpu")
    try:
        values = entries.astype(float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise NrrError(f"The values of {name!r} must be finite numbers, not {listing(entries, 6)}.")
    return torch.from_numpy(values)
