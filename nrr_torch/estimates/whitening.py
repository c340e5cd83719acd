"""The working covariance of the subjects: a noise level for each, and a correlation in groups."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nrr_torch.design.groups import RandomEffects, without_own_slopes
from nrr_torch.estimates.algebra import product, side_by_side, streamed, without
from nrr_torch.estimates.estimates import cluster_sums, floored
from nrr_torch.estimates.random_effects import Root, fit_roots

_MOST_CORRELATION = 0.98
# The principal factors that a scan's noise level ignores, and the scans of a half that give them.
_FACTORS = 10
_MOST_ANCHORS = 200
# A scan is wild if it has this many times the usual sum of squares along those factors.
_WILD = 3.0


@dataclass(frozen=True)
class Whitening:
    """Makes the subjects independent and equally noisy, as far as one rule for all edges can.

    Only power rests on its being right, since the noise is learned from whole clusters.
    """

    weight: Tensor  # the inverse of each subject's noise level  [subjects]
    cluster: Tensor  # each subject's group, or else its own number  [subjects]
    correlation: float = 0.0  # within a cluster
    roots: tuple[Root, ...] = ()  # in its place, under random slopes or nested groups

    def __call__(self, values: Tensor) -> Tensor:
        """The whitened values, [subjects, items]."""
        values = values * self.weight.to(values)[:, None]
        for members, inverse in self.roots:
            values[members] = inverse.to(values) @ values[members]
        if not self.correlation:
            return values
        # An exchangeable correlation is removed by taking a share of each cluster's sum.
        rho = self.correlation
        sizes = self.cluster.bincount().to(values)
        share = (1 - ((1 - rho) / (1 - rho + sizes * rho)).sqrt()) / sizes
        common = cluster_sums(values, self.cluster) * share[:, None]
        return (values - common[self.cluster]) / (1 - rho) ** 0.5


def fit_whitening(
    edges: Tensor,
    seen: Tensor,
    *,
    nuisance: Tensor,
    design: Tensor,
    cluster: Tensor,
    random: Sequence[RandomEffects],
    device: torch.device,
) -> Whitening:
    """The whitening that suits `edges` [subjects, pairs], of which each subject has a share `seen`.

    `nuisance` is an orthonormal basis of the intercept and the confounds, and `design` one of all
    the columns. The weights look at the confounds only, so that they cannot follow a trait by
    chance.
    """
    lengths = (residual_length(values, nuisance) for _, values in streamed(edges, device))
    sd = floored(side_by_side(lengths, edges.shape[1]))
    adjusted = (
        without_own_slopes(without(values, nuisance), random) / sd[piece]
        for piece, values in streamed(edges, device)
    )
    variance = noise_levels(adjusted, cluster, pairs=edges.shape[1])
    leverage = nuisance.square().sum(1)
    variance /= seen * (1 - leverage).clamp(min=0.05)
    weight = variance.clamp(min=variance.median() / 4 + 1e-30).rsqrt()
    weight = weight / weight.square().mean().sqrt()

    weighted = Whitening(weight, cluster)
    if cluster.bincount().max() == 1:
        return weighted
    residuals = (
        weighted(without(values, design)).div_(sd[piece])
        for piece, values in streamed(edges, device)
    )
    if random:
        roots = fit_roots(_weighted_levels(random, weight, cluster), residuals)
        return Whitening(weight, cluster, roots=roots)
    return Whitening(weight, cluster, correlation=_intraclass_correlation(residuals, cluster))


def residual_length(values: Tensor, basis: Tensor) -> Tensor:
    """The length of each column's residuals on the basis, or 0 if that is only rounding."""
    length = without(values.double(), basis).norm(dim=0)
    return (length * (length > 1e-6 * values.norm(dim=0))).float()


def noise_levels(residuals: Iterable[Tensor], cluster: Tensor, pairs: int) -> Tensor:
    """Each scan's sum of squares apart from the principal factors, [subjects].

    The residuals come in pieces [subjects, some pairs]. Effects lie mostly along those factors. A
    weight that looked at them would be low wherever a scan's noise adds to its effect, and would
    shrink the estimates. The factors come from the other half of the clusters, since a junk scan
    would be a factor of its own.
    """
    halves = [(cluster % 2 == half).nonzero()[:, 0] for half in (0, 1)]
    anchors = [scans[:: 1 + len(scans) // _MOST_ANCHORS] for scans in halves]
    total = torch.zeros(())
    products = [torch.zeros(()), torch.zeros(())]  # with each half's anchors  [subjects, anchors]
    for piece in residuals:
        total = total + piece.square().sum(1)
        for half in (0, 1):
            products[half] = products[half] + product(piece, piece[anchors[half]].T)
    total = total.cpu()
    products = [of_half.cpu() for of_half in products]

    along_factors = torch.zeros_like(total)
    for half in (0, 1):
        factors = min(_FACTORS, len(anchors[half]) // 4, pairs // 20)
        if not factors:
            continue
        values, vectors = torch.linalg.eigh(products[half][anchors[half]].double())
        sizes = values[-factors:].clamp(min=1e-6 * values[-1] + 1e-30).sqrt()
        to_scores = (vectors[:, -factors:] / sizes).float()
        other_half = halves[1 - half]
        along_factors[other_half] = (products[half][other_half] @ to_scores).square().sum(1)

    apart = (total - along_factors).clamp(min=0)
    usual_share = apart.median() / total.median().clamp(min=1e-30)
    return torch.maximum(apart, total * usual_share / _WILD)


def _weighted_levels(
    random: Sequence[RandomEffects], weight: Tensor, cluster: Tensor
) -> list[RandomEffects]:
    """The random effects' design for weighted scans.

    A noisy cluster has large random effects, but one noisy scan in it does not.
    """
    weight = weight.double()[:, None]
    cluster_mean = cluster_sums(weight, cluster) / cluster.bincount()[:, None]
    relative = weight / cluster_mean[cluster]
    return [RandomEffects(group, columns * relative) for group, columns in random]


def _intraclass_correlation(residuals: Iterable[Tensor], cluster: Tensor) -> float:
    """The correlation of two scans of one cluster, pooled over the edges, by moments."""
    of_scans = of_sums = torch.tensor(1e-30, dtype=torch.float64)
    for piece in residuals:
        of_scans = of_scans + piece.square().sum()
        of_sums = of_sums + cluster_sums(piece, cluster).square().sum()
    excess = float(of_sums / of_scans) - 1
    sizes = cluster.bincount()
    correlation = excess * len(cluster) / float((sizes * (sizes - 1)).sum())
    return min(max(correlation, 0.0), _MOST_CORRELATION)
