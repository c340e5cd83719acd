"""Freeing the networks and the trait of the confounds, which every method does alike."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from nrr_torch.decoding.confounds import ConfoundColumns
from nrr_torch.decoding.task import Task
from nrr_torch.estimates.algebra import HOST, coarse_span, column_means, without
from nrr_torch.estimates.estimates import floored
from nrr_torch.estimates.ordinary import least_squares

# Beyond this many sds, one edge says no more.
_CLIP = 5.0
# The principal factors from which an unobserved edge is guessed.
_MOST_FACTORS = 24
_SUBSPACE_ITERATIONS = 3


class Adjusted(NamedTuple):
    """Training scans, less what the confounds predict of them."""

    edges: Tensor  # standardised, with a guess where unobserved  [scans, pairs]
    targets: Tensor  # float64  [scans, targets]
    confounds: Tensor  # an orthonormal basis, which spans the constant too  [scans, rank]
    group: Tensor  # [scans]
    regions: int
    directed: bool
    device: torch.device = HOST  # as in `Task`


class Adjustment(nn.Module):
    """The regressions of the edges and the targets on the confounds, and the edges' scales.

    Attributes:
        edge_slopes: [columns, pairs]
        target_slopes: [columns, targets]
        scale: the inverse of each pair's residual sd, or 0 if it has no residuals  [pairs]
        loadings: of the residuals' principal factors, whose scores have sd 1  [pairs, factors]
    """

    edge_slopes: Tensor
    target_slopes: Tensor
    scale: Tensor
    loadings: Tensor

    def __init__(self, task: Task) -> None:
        super().__init__()
        self._family = task.own_family()
        self._columns = ConfoundColumns(task)
        design = self._columns(task.given, len(task))
        basis = coarse_span(design)
        to_slopes = torch.linalg.pinv(basis.T @ design)

        edges = self._family.working(task.edges)
        # Centred, an edge that some site lacks is expected there to be at its mean.
        mean = column_means(edges).nan_to_num()
        estimates = least_squares(edges - mean, basis, device=task.device)
        edge_slopes = to_slopes @ estimates.coefficients
        edge_slopes[0] += mean
        freedom = ((~edges.isnan()).sum(0) - basis.shape[1]).clamp(min=1)
        sd = estimates.residuals.norm(dim=0) / freedom.sqrt()
        sd *= sd > 1e-6 * mean.abs()  # less is the rounding of a constant
        scale = (sd > 0) / floored(sd)

        targets = task.outcome.targets(task.trait.values)
        self.register_buffer("edge_slopes", edge_slopes.float())
        self.register_buffer("target_slopes", to_slopes @ basis.T @ targets)
        self.register_buffer("scale", scale)
        self.register_buffer("loadings", _principal_loadings(estimates.residuals.mul_(scale)))

    def forward(self, edges: Tensor, given: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Some scans' standardised residual edges, and what their confounds predict of the targets.

        `edges` [scans, pairs] are on the user's scale, and NaN where unobserved.
        """
        design = self._columns(given, len(edges))
        unobserved = edges.isnan() & (self.scale > 0)
        working = self._family.working(edges.nan_to_num().to(self.scale))
        expected = design.to(self.scale) @ self.edge_slopes
        residuals = ((working - expected) * self.scale).clamp(-_CLIP, _CLIP)
        if unobserved.any():
            residuals = torch.stack(list(map(self._filled, residuals, unobserved)))
        return residuals, design.to(self.target_slopes) @ self.target_slopes

    def _filled(self, residuals: Tensor, unobserved: Tensor) -> Tensor:
        """One scan's residuals, with the factors' posterior mean where they are unobserved."""
        if not unobserved.any():
            return residuals
        seen = self.loadings[~unobserved]
        precision = seen.T @ seen + torch.eye(seen.shape[1]).to(seen)
        scores = torch.linalg.solve(precision, residuals[~unobserved] @ seen)
        return residuals.where(~unobserved, self.loadings @ scores)

    def of_training(self, task: Task) -> Adjusted:
        """The scans from which this was learned."""
        edges, _ = self(task.edges, task.given)
        basis = coarse_span(self._columns(task.given, len(task)))
        return Adjusted(
            edges=edges,
            targets=without(task.outcome.targets(task.trait.values), basis),
            confounds=basis,
            group=task.group,
            regions=task.regions,
            directed=task.directed,
            device=task.device,
        )


def _principal_loadings(residuals: Tensor) -> Tensor:
    """[pairs, factors], by subspace iteration. They are not rotated to the principal axes."""
    scans, pairs = residuals.shape
    factors = max(1, min(_MOST_FACTORS, scans // 4, pairs // 10))
    scores = torch.randn(scans, factors, generator=torch.Generator().manual_seed(0))
    for _ in range(_SUBSPACE_ITERATIONS):
        scores = torch.linalg.qr(residuals @ (residuals.T @ scores)).Q
    return residuals.T @ scores / scans**0.5
