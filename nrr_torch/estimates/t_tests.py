"""A t-test of one contrast on each edge alone, with Benjamini and Hochberg's findings."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.estimates.algebra import side_by_side, with_intercept

# Numbers held at once in each working array.
_PIECE = 2**22


class TTests(NamedTuple):
    """One contrast of each edge, [pairs]. It is NaN where the edge's subjects cannot give it, or
    leave no residual.
    """

    effect: np.ndarray
    variance: np.ndarray
    freedom: np.ndarray  # degrees of freedom

    def half_width(self, mass: float = 0.95) -> np.ndarray:
        """Half the width of each effect's confidence interval."""
        from scipy.special import stdtrit

        return stdtrit(self.freedom, (1 + mass) / 2) * np.sqrt(self.variance)

    def p(self) -> np.ndarray:
        """Each effect's two-sided p-value."""
        from scipy.special import stdtr

        return 2 * stdtr(self.freedom, -np.abs(self.effect) / np.sqrt(self.variance))

    def q(self) -> np.ndarray:
        """Benjamini and Hochberg's q among the edges that have a test, and 1 for the rest."""
        from scipy.stats import false_discovery_control

        p = self.p()
        tested = ~np.isnan(p)
        q = np.ones(len(p))
        q[tested] = false_discovery_control(p[tested])
        return q

    def found(self, fdr: float) -> np.ndarray:
        """The sign of each finding at this false discovery rate, and 0 for the other edges."""
        return np.where(self.q() <= fdr, np.sign(np.nan_to_num(self.effect)), 0.0)


def t_tests(
    edges: Tensor,
    functions: Tensor,
    contrast: Tensor,
    group: Tensor | None = None,
    robust: bool = False,
) -> TTests:
    """Test a `contrast` [functions] of the slopes on `functions` [functions, subjects].

    Each column of `edges` [subjects, pairs] is regressed on them and an intercept, over the
    subjects in whom it is not NaN. With a `group` [subjects], or if `robust`, the variance is a
    sandwich in which each group's score is corrected for its leverage. For groups of one that is
    HC2. Its degrees of freedom come from the effective number of groups (Carter, Schnepel and
    Steigerwald, 2017).
    """
    pieces = _in_pieces(edges, functions, contrast, group, robust)
    columns = (torch.stack([tested.effect, tested.variance, tested.freedom]) for tested in pieces)
    return TTests(*side_by_side(columns, edges.shape[1]).numpy())


class ClusterErrors(NamedTuple):
    """One contrast of each edge, and each cluster's part in its error. 0 stands for unknown."""

    effect: Tensor  # [pairs]
    known: Tensor  # bool  [pairs]
    # The sum of their squares is the estimate's robust variance  [clusters, pairs]
    scores: Tensor
    # The scores times this are what the estimate loses if each cluster is left out. That is exact
    # for clusters of one  [clusters, pairs or 1]
    inflation: Tensor
    freedom: float  # of a typical pair's robust variance

    def of_pairs(self, pairs: Tensor) -> "ClusterErrors":
        """A copy with only these pairs."""
        is_shared = self.inflation.shape[1] == 1
        return self._replace(
            effect=self.effect[pairs],
            known=self.known[pairs],
            scores=self.scores[:, pairs],
            inflation=self.inflation if is_shared else self.inflation[:, pairs],
        )


def cluster_errors(
    edges: Tensor, functions: Tensor, contrast: Tensor, group: Tensor | None = None
) -> ClusterErrors:
    """The robust `t_tests`, with their scores. Clusters are in the order of their numbers."""
    clusters = len(edges) if group is None else len(group.unique())
    pairs = edges.shape[1]
    is_complete = not edges.sum().isnan()
    effect = torch.empty(pairs)
    freedom = torch.empty(pairs, dtype=torch.float64)
    scores = torch.empty(clusters, pairs)
    inflation = torch.empty(clusters, 1 if is_complete else pairs)
    piece = slice(0, 0)
    for tested in _in_pieces(edges, functions, contrast, group, robust=True):
        piece = slice(piece.stop, piece.stop + len(tested.effect))
        effect[piece] = tested.effect
        freedom[piece] = tested.freedom
        scores[:, piece] = tested.scores.T
        inflation[:, slice(None) if is_complete else piece] = tested.correction.T
    return ClusterErrors(
        effect=effect.nan_to_num(),
        known=~effect.isnan(),
        scores=scores,
        inflation=inflation,
        freedom=float(freedom.nanmedian().nan_to_num(1.0)),
    )


def _in_pieces(
    edges: Tensor, functions: Tensor, contrast: Tensor, group: Tensor | None, robust: bool
) -> Iterator["_Tested"]:
    """The tests of some pairs at a time."""
    design = with_intercept(functions).double()
    contrast = torch.nn.functional.pad(contrast.double(), (1, 0))
    # Columns of length 1 keep the rank from depending on the functions' units.
    lengths = design.norm(dim=0).clamp(min=1e-300)
    design = design / lengths
    contrast = contrast / lengths

    cluster = None if group is None else group.unique(return_inverse=True)[1]
    for piece in edges.T.split(max(1, _PIECE // design.numel())):
        yield _test(piece.double(), design, contrast, cluster, robust or group is not None)


class _Projection(NamedTuple):
    """The design over each pair's own subjects. If no edge is missing, one row serves all."""

    basis: Tensor  # orthonormal  [pairs, subjects, functions]
    weights: Tensor  # the contrast's estimate is their sum with the edges  [pairs, subjects]
    counts: Tensor  # of the subjects  [pairs, 1]
    freedom: Tensor  # the subjects less the rank  [pairs]
    estimable: Tensor  # bool  [pairs]

    @classmethod
    def of(cls, seen: Tensor, design: Tensor, contrast: Tensor) -> "_Projection":
        seen = (seen[:1] if seen.all() else seen).double()
        shares, directions = torch.linalg.eigh((seen[..., None] * design).mT @ design)
        present = shares > 1e-11
        inverse_root = directions / shares.where(present, torch.inf).sqrt()[:, None]
        basis = seen[..., None] * (design @ inverse_root)
        weights = (basis @ (contrast @ inverse_root)[..., None])[..., 0]
        bias = (weights @ design - contrast).norm(dim=1)
        counts = seen.sum(1, keepdim=True)
        freedom = counts[:, 0] - present.sum(1)
        return cls(basis, weights, counts, freedom, estimable=bias < 1e-4 * contrast.norm())

    def residuals(self, values: Tensor) -> Tensor:
        """Those of `values` [pairs, subjects], which are 0 if missing."""
        slopes = torch.einsum("ps,psf->pf", values, self.basis)
        return values - torch.einsum("pf,psf->ps", slopes, self.basis)


class _Tested(NamedTuple):
    """The fields of `TTests` for some pairs, and what each cluster adds to the effect's error."""

    effect: Tensor
    variance: Tensor
    freedom: Tensor
    scores: Tensor  # [pairs, clusters]
    correction: Tensor  # for leverage, which the scores have had  [pairs or 1, clusters]


def _test(
    values: Tensor, design: Tensor, contrast: Tensor, cluster: Tensor | None, robust: bool
) -> _Tested:
    """The tests of `values` [pairs, subjects]."""
    missing = values.isnan()
    # A pair that nobody has is taken as constant, which spares it a design of its own.
    projection = _Projection.of(~missing | missing.all(1, keepdim=True), design, contrast)
    values = (values - values.nansum(1, keepdim=True) / projection.counts).nan_to_num_()
    residuals = projection.residuals(values)
    weights = projection.weights
    effect = torch.einsum("ps,ps->p", weights, values)

    # Each cluster's share of the effect's variance, and what its leverage leaves of that.
    shares = _by_cluster(weights.square(), cluster)
    left = shares - _by_cluster(weights[..., None] * projection.basis, cluster).square().sum(2)
    correction = (shares / left.where(left > 1e-9 * shares, torch.inf)).sqrt()
    scores = _by_cluster(weights * residuals, cluster).mul_(correction)
    if robust:
        variance = _squares(scores)
        effective_clusters = shares.sum(1).square() / shares.square().sum(1)
        freedom = (effective_clusters - 1).clamp(min=1)
    else:
        freedom = projection.freedom
        variance = _squares(residuals) / freedom * shares.sum(1)

    has_noise = variance > 1e-12 * _squares(values) / values.shape[1] * shares.sum(1)
    known = projection.estimable & (projection.freedom > 0) & (freedom > 0) & has_noise
    nan_if_unknown = torch.where(known, 0, torch.nan)
    return _Tested(
        effect=effect + nan_if_unknown,
        variance=variance + nan_if_unknown,
        freedom=freedom + nan_if_unknown,
        scores=scores.masked_fill_(~known[:, None], 0),
        correction=correction,
    )


def _squares(values: Tensor) -> Tensor:
    """Each row's sum of squares."""
    return torch.linalg.vector_norm(values, dim=1).square()


def _by_cluster(values: Tensor, cluster: Tensor | None) -> Tensor:
    """The sums over each cluster, from [pairs, subjects, ...] to [pairs, clusters, ...]."""
    if cluster is None:
        return values
    sums = values.new_zeros(len(values), int(cluster.max()) + 1, *values.shape[2:])
    return sums.index_add_(1, cluster, values)
