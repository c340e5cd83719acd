"""What a regression of every edge gives."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

# No edge's unit is less than this share of the median edge's, or rare edges would dominate.
LEAST_UNIT = 0.3


@dataclass(frozen=True)
class Estimates:
    """Each pair's coefficients and residuals, both in the pair's own unit.

    Columns of zeros may follow the pairs, for a model that has a place for the diagonal.
    """

    coefficients: Tensor  # of orthonormal functions of the subjects  [functions, pairs]
    unit: Tensor  # on the working scale  [pairs]
    residuals: Tensor  # of the weighted or whitened edges  [subjects, pairs]
    cluster: Tensor  # from 0; subjects of different clusters are independent  [subjects]

    def to(self, device: torch.device | str) -> "Estimates":
        return Estimates(
            coefficients=self.coefficients.to(device),
            unit=self.unit.to(device),
            residuals=self.residuals.to(device),
            cluster=self.cluster.to(device),
        )

    def unpadded(self) -> "Estimates":
        """A view of the pairs alone."""
        pairs = len(self.unit)
        return replace(
            self, coefficients=self.coefficients[:, :pairs], residuals=self.residuals[:, :pairs]
        )

    def standardised(self) -> "Estimates":
        """The same in units of each pair's root mean square residual. It overwrites `residuals`."""
        sd = column_sd(self.residuals)
        return replace(
            self,
            coefficients=self.coefficients / sd,
            unit=self.unit * sd,
            residuals=self.residuals.div_(sd),
        )

    def cluster_scores(self, weights: Tensor, pairs: slice = slice(None)) -> Tensor:
        """Each cluster's sum of its residuals times `weights` [subjects], [clusters, pairs].

        With an estimate's own weights, the sum of their squares is its sandwich variance.
        """
        return cluster_sums(self.residuals[:, pairs] * weights[:, None], self.cluster)


def cluster_sums(values: Tensor, cluster: Tensor) -> Tensor:
    """The sums over each cluster's subjects, from [subjects, items] to [clusters, items]."""
    sums = values.new_zeros(int(cluster.max()) + 1, values.shape[1])
    return sums.index_add_(0, cluster.to(values.device), values)


def column_sd(residuals: Tensor) -> Tensor:
    """Each column's root mean square, `floored`."""
    return floored(torch.linalg.vector_norm(residuals, dim=0) / len(residuals) ** 0.5)


def floored(sd: Tensor) -> Tensor:
    """Each pair's sd, raised to `LEAST_UNIT` of the median. A constant pair gets that too."""
    median = sd.where(sd > 0, torch.nan).nanmedian().nan_to_num(1.0)
    return sd.clamp(min=LEAST_UNIT * median)
