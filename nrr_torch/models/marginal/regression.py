"""Each edge's generalised least squares, which is all that the sampler sees of the subjects.

A term's functions are adjusted for all the other terms and made orthonormal. The coefficient of
each is an effect, and its estimate over the edges is one network, y. Designs are float64, and what
has an axis of pairs is float32.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nrr_torch.design.groups import RandomEffects, without_own_slopes
from nrr_torch.errors import NrrError
from nrr_torch.models.marginal.random_effects import Root, by_size, fit_roots

# A function is dropped if the others leave it less than this share of its length.
_DEPENDENT = 0.02
# No edge's unit is less than this share of the median, or the rare ones would dominate.
_LEAST_UNIT = 0.3
_MOST_CORRELATION = 0.98
_AT_ONCE = 2**21
# Of `noise_levels`: the factors, the scans of each half that give them, and how many times the
# usual sum of squares a scan may have along them before it counts as wild.
_FACTORS, _MOST_ANCHORS, _WILD = 10, 200, 3.0


def pieces(count: int, each: int) -> list[slice]:
    """Runs of so few items that `each` numbers for every one are no burden."""
    size = max(1, _AT_ONCE // each)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def span(columns: Tensor) -> Tensor:
    """An orthonormal basis of the columns."""
    left, sizes, _ = torch.linalg.svd(columns, full_matrices=False)
    return left[:, sizes > 1e-4 * sizes[:1].sum()]


def without(values: Tensor, basis: Tensor) -> Tensor:
    """What an orthonormal basis leaves of some columns."""
    basis = basis.to(values)
    return values - basis @ (basis.T @ values)


def cluster_sums(values: Tensor, cluster: Tensor) -> Tensor:
    """[subjects, items] to [clusters, items]."""
    return values.new_zeros(int(cluster.max()) + 1, values.shape[1]).index_add_(0, cluster, values)


def _in_turn(columns: Tensor, others: Tensor) -> tuple[Tensor, list[int]]:
    """Gram-Schmidt after the `others`, so that a curve's first function stays its straightest.

    It also gives the columns that were kept.
    """
    known, kept = span(others), []
    for number, column in enumerate(columns.T):
        own = without(without(column, known), known)
        if own.norm() > _DEPENDENT * column.norm():
            known = torch.cat([known, own[:, None] / own.norm()], 1)
            kept.append(number)
    return known[:, known.shape[1] - len(kept) :], kept


def _floored(sd: Tensor) -> Tensor:
    return sd.clamp(min=_LEAST_UNIT * sd[sd > 0].median().nan_to_num(1.0))


def _spread(values: Tensor, basis: Tensor) -> Tensor:
    """The length of what the basis leaves of each column, or 0 if that is only rounding."""
    rest = without(values.double(), basis).norm(dim=0)
    return (rest * (rest > 1e-6 * values.norm(dim=0))).float()


def noise_levels(residuals: Iterable[Tensor], cluster: Tensor, pairs: int) -> Tensor:
    """Each scan's sum of squares, from pieces [subjects, some pairs], apart from common factors.

    Effects lie mostly along those factors. A weight that looked at them would be low wherever a
    scan's noise adds to its effect, and would shrink the estimates. The factors come
    from the other half of the clusters, since a junk scan would be a factor of its own.
    """
    halves = [(cluster % 2 == half).nonzero()[:, 0] for half in (0, 1)]
    anchors = [x[:: 1 + len(x) // _MOST_ANCHORS] for x in halves]
    whole, products = torch.zeros(len(cluster)), [torch.zeros(())] * 2
    for piece in residuals:
        whole += piece.square().sum(1)
        products = [total + piece @ piece[x].T for total, x in zip(products, anchors, strict=True)]
    along = torch.zeros_like(whole)
    for others, own, product in zip(halves[::-1], anchors, products, strict=True):
        if count := min(_FACTORS, len(own) // 4, pairs // 20):
            values, vectors = torch.linalg.eigh(product[own].double())
            scaled = (
                vectors[:, -count:] / values[-count:].clamp(min=1e-6 * values[-1] + 1e-30).sqrt()
            )
            along[others] = (product[others] @ scaled.float()).square().sum(1)
    apart = (whole - along).clamp(min=0)
    return torch.maximum(apart, whole * (apart.median() / whole.median().clamp(min=1e-30)) / _WILD)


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
        """[subjects, items]"""
        values, rho = values * self.weight.to(values)[:, None], self.correlation
        for members, inverse in self.roots:
            values[members] = inverse.to(values) @ values[members]
        if not rho:
            return values
        sizes = self.cluster.bincount().to(values)
        taken = (1 - ((1 - rho) / (1 - rho + sizes * rho)).sqrt()) / sizes
        common = cluster_sums(values, self.cluster) * taken[:, None]
        return (values - common[self.cluster]) / (1 - rho) ** 0.5

    @classmethod
    def of(
        cls,
        edges: Tensor,
        seen: Tensor,
        nuisance: Tensor,
        whole: Tensor,
        cluster: Tensor,
        random: Sequence[RandomEffects] = (),
    ) -> "Whitening":
        """`seen` is each subject's share of observed edges. The bases are orthonormal.

        The weights look at the confounds only, so that they cannot follow a trait by chance.
        """
        runs = pieces(edges.shape[1], len(edges))
        sd = _floored(torch.cat([_spread(edges[:, run], nuisance) for run in runs]))
        rests = (
            without_own_slopes(without(edges[:, run], nuisance), random) / sd[run] for run in runs
        )
        level = noise_levels(rests, cluster, edges.shape[1])
        level /= seen * (1 - nuisance.square().sum(1)).clamp(min=0.05)
        weight = level.clamp(min=level.median() / 4 + 1e-30).rsqrt()
        plain, sizes = cls(weight / weight.square().mean().sqrt(), cluster), cluster.bincount()
        if sizes.max() == 1:
            return plain
        each = (plain(without(edges[:, run], whole)).div_(sd[run]) for run in runs)
        if random:
            # A noisy cluster has large random effects, but one noisy scan in it does not.
            weight = plain.weight.double()[:, None]
            weight = weight / (cluster_sums(weight, cluster) / sizes[:, None])[cluster]
            levels = [RandomEffects(group, columns * weight) for group, columns in random]
            return cls(plain.weight, cluster, roots=fit_roots(levels, each))
        own = together = 1e-30
        for residuals in each:
            own += float(residuals.square().sum())
            together += float(cluster_sums(residuals, cluster).square().sum())
        rho = (together / own - 1) * len(edges) / float((sizes * (sizes - 1)).sum())
        return cls(plain.weight, cluster, min(max(rho, 0.0), _MOST_CORRELATION))


class Regression:
    """The design of one regression for all edges.

    Attributes:
        design: an orthonormal basis of the whitened columns  [subjects, rank]
        nuisance: the part of it that the intercept and the confounds span  [subjects, nuisance]
        contrasts: y is these weights times the whitened edges  [subjects, effects]
        term: each effect's  [effects]
        column: the one of `plain` that each effect came from  [effects]
        unit: about one standard error of y  [pairs]
        varies: whether anything is left of a pair once the confounds are out  [pairs]
    """

    def __init__(
        self,
        edges: Tensor,
        unseen: Tensor,
        plain: Tensor,
        terms: Sequence[slice],
        cluster: Tensor,
        random: Sequence[RandomEffects] = (),
    ) -> None:
        """`plain` [subjects, columns] holds the intercept, the `terms`, and then the confounds.

        `edges` [subjects, pairs] are as these predict them where they are `unseen`. Without
        `random` effects, each `cluster` has an intercept.
        """
        self._terms, self._confounds = terms, [0, *range(terms[-1].stop, plain.shape[1])]
        whole, runs = span(plain), pieces(edges.shape[1], len(edges))
        if whole.shape[1] >= len(edges):
            raise NrrError(
                f"The traits and confounds take {whole.shape[1]} coefficients for each edge, and "
                f"there are {len(edges)} subjects, so no residual is left to learn the noise from. "
                "Fit fewer traits or confounds, or more subjects."
            )
        seen = 1 - torch.cat([unseen[run].float().mean(1) for run in pieces(*edges.shape)])
        nuisance = span(plain[:, self._confounds])
        self.whitening = Whitening.of(edges, seen, nuisance, whole, cluster, random)
        self._columns = columns = self.whitening(plain)
        self.design, self.nuisance = span(columns), span(columns[:, self._confounds])
        each = [
            _in_turn(columns[:, x], torch.cat([columns[:, : x.start], columns[:, x.stop :]], 1))
            for x in terms
        ]
        self.contrasts = torch.cat([own for own, _ in each], 1)
        self.term = torch.repeat_interleave(torch.tensor([len(kept) for _, kept in each]))
        self.column = torch.tensor(
            [x.start + j for x, y in zip(terms, each, strict=True) for j in y[1]]
        )
        # With the traits' share left in, y and the residuals are standardised alike.
        sd = torch.cat([_spread(self.whitening(edges[:, run]), self.nuisance) for run in runs])
        self.seen = 1 - torch.cat([unseen[:, run].float().mean(0) for run in runs])
        sd /= ((len(edges) - self.nuisance.shape[1]) * self.seen.clamp(min=1e-3)).sqrt()
        # A pair that too few subjects have is unknown, and not constant.
        unknown = (sd == 0) & (self.seen * len(edges) < self.nuisance.shape[1] + 0.5)
        sd[unknown] = sd[sd > 0].median().nan_to_num(1.0)
        self.unit, self.varies = _floored(sd), sd > 0

    def mapping(self) -> Tensor:
        """Expected edges are `plain` @ this @ the coefficients, [columns, nuisance + effects]."""
        columns, nuisance = self._columns, self.nuisance
        parts = [fixed := columns.new_zeros(columns.shape[1], nuisance.shape[1])]
        fixed[self._confounds] = torch.linalg.pinv(nuisance.T @ columns[:, self._confounds])
        for number, some in enumerate(self._terms):
            own = self.contrasts[:, self.term == number]
            slopes = columns.new_zeros(columns.shape[1], own.shape[1])
            slopes[some] = torch.linalg.pinv(own.T @ columns[:, some])
            parts.append(slopes - fixed @ (nuisance.T @ columns @ slopes))
        return torch.cat(parts, 1)

    def fit(self, edges: Tensor, regions: int) -> tuple[Tensor, Tensor, Tensor]:
        """The nuisance coefficients [nuisance, pairs], and in units, y [effects, entries] and the
        whitened residuals [subjects, entries]. The diagonal's entries are 0.
        """
        subjects, pairs = edges.shape
        fixed = edges.new_empty(self.nuisance.shape[1], pairs)
        estimates, residuals = (
            edges.new_zeros(rows, pairs + regions) for rows in (len(self.term), subjects)
        )
        for run in pieces(pairs, subjects):
            values = self.whitening(edges[:, run].double())
            fixed[:, run] = self.nuisance.T @ values
            values *= self.varies[run] / self.unit[run]
            estimates[:, run] = self.contrasts.T @ values
            residuals[:, run] = without(values, self.design)
        return fixed, estimates, residuals

    def worth(self) -> Tensor:
        """How many equally weighted clusters each effect's variance rests on, [effects, 1]."""
        shares = cluster_sums(self.contrasts.square(), self.whitening.cluster)
        return (1 / shares.square().sum(0)).float()[:, None]

    def sandwich(self, contrasts: Tensor) -> Tensor:
        """Weights whose sums with the residuals, one for each cluster, vary as the estimates do.

        This is Bell and McCaffrey's (2002) adjustment for how leverage shrinks residuals.
        """
        cluster = self.whitening.cluster
        adjusted, lost = torch.empty_like(contrasts), torch.zeros_like(contrasts[0])
        for members in by_size(cluster):
            left, lengths, _ = torch.linalg.svd(self.design[members], full_matrices=False)
            rest, along = 1 - lengths.square()[..., None], left.mT @ contrasts[members]
            gain = rest.clamp(min=1e-6).rsqrt().where(rest > 1e-6, 0)
            adjusted[members] = contrasts[members] + left @ ((gain - 1) * along)
            lost += (along.square() * (gain == 0)).sum((0, 1))
        if lost.max() > 0.9 and self.design.shape[1] <= cluster.max():
            raise NrrError(
                "An effect rests on one network or group alone, so its error cannot be estimated. "
                "If a trait has one value far from the rest, transform it or leave that one out."
            )
        if lost.max() > 0.9:
            raise NrrError(
                f"The traits and confounds take as many coefficients as there are groups, "
                f"{int(cluster.max()) + 1}, so no residual is left to learn how groups differ. "
                "Fit fewer traits or confounds, or more groups."
            )
        return (adjusted / (1 - lost).sqrt()).float()
