"""Each edge's generalised least squares, which is all that the marginal model sees of subjects.

A term's functions are adjusted for all the other terms and made orthonormal. The coefficient of
each is called an effect here, and its estimate over the edges is one network, y. Designs are
float64, and what has an axis of pairs is float32.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.design.groups import FEWEST_RANDOM, RandomEffects
from nrr_torch.design.problem import Problem
from nrr_torch.errors import NrrError
from nrr_torch.estimates.algebra import (
    HOST,
    coarse_span,
    row_pieces,
    side_by_side,
    streamed,
    without,
)
from nrr_torch.estimates.estimates import Estimates, cluster_sums, floored
from nrr_torch.estimates.missing import FilledEdges, check_levels
from nrr_torch.estimates.random_effects import members_by_size
from nrr_torch.estimates.whitening import fit_whitening, residual_length

# A function is dropped if the others leave it less than this share of its length.
_DEPENDENT = 0.02


class Columns(NamedTuple):
    """The design before whitening: the intercept, the terms of interest, then the confounds."""

    values: Tensor  # [subjects, columns]
    terms: Sequence[slice]  # the columns of each term of interest

    @property
    def nuisance(self) -> list[int]:
        """The columns of the intercept and the confounds."""
        return [0, *range(self.terms[-1].stop, self.values.shape[1])]


def regress(problem: Problem) -> "Regression":
    """The regression of a problem's edges, on the working scale, on its design."""
    design = problem.design
    values = problem.edges()
    for piece in row_pieces(values):
        values[piece] = problem.family.working(values[piece])
    present = ~values.isnan().all(1)
    if not present.all():
        check_levels(design.traits, present)
        values = values[present]

    independence = problem.independence(design.of_interest)
    intercept = torch.ones_like(design.functions[:1])
    functions = torch.cat([intercept, design.functions, independence.intercepts(len(present))])
    of_interest = design.slices[: len(design.of_interest)]
    terms = [slice(1 + term.start, 1 + term.stop) for term in of_interest]
    columns = Columns(functions.T[present], terms)

    group = torch.arange(len(present)) if independence.group is None else independence.group
    random = [
        RandomEffects(_renumbered(level.group[present]), level.columns[present])
        for level in independence.random
    ]
    edges = FilledEdges(values, coarse_span(columns.values), problem.device)
    return Regression(edges, columns, present, _renumbered(group[present]), random)


def regress_on(
    edges: Tensor, functions: Tensor, others: Tensor, group: Tensor, device: torch.device = HOST
) -> "Regression":
    """The regression of `edges`, which it takes over, on one term and an orthonormal basis.

    All three are [subjects, ...], and every subject has some edge.
    """
    subjects, count = functions.shape
    values = torch.cat([functions.new_ones(subjects, 1), functions, others * subjects**0.5], 1)
    cluster = _renumbered(group)
    # The noise cannot be learned from a few whole groups, such as sites.
    if cluster.max() + 1 < FEWEST_RANDOM:
        cluster = torch.arange(subjects)
    everyone = torch.ones(subjects, dtype=torch.bool)
    filled = FilledEdges(edges, coarse_span(values), device)
    return Regression(filled, Columns(values, [slice(1, 1 + count)]), everyone, cluster)


def _renumbered(codes: Tensor) -> Tensor:
    return codes.unique(return_inverse=True)[1]


class Regression:
    """One design for all the edges, which gives their `estimates`.

    Its subjects are those who have any observed edge. All that it holds and gives is on the host.

    Attributes:
        edges: with a guess wherever one is unseen. A model may improve the guesses.
        device: where its edges are worked on
        columns: the design, before whitening
        present: which of the cohort's scans are its subjects, bool  [scans]
        design: an orthonormal basis of the whitened columns  [subjects, rank]
        nuisance: the part of it that the intercept and the confounds span  [subjects, nuisance]
        contrasts: y is these weights times the whitened edges  [subjects, effects]
        term: the term of interest that each effect belongs to  [effects]
        column: the column that each effect came from  [effects]
        seen: the share of the subjects who have each pair  [pairs]
        unit: about one standard error of y  [pairs]
        varies: whether anything is left of a pair once the confounds are out  [pairs]
    """

    def __init__(
        self,
        edges: FilledEdges,
        columns: Columns,
        present: Tensor,
        cluster: Tensor,
        random: Sequence[RandomEffects] = (),
    ) -> None:
        """Without `random` effects, each `cluster` has a random intercept."""
        self.edges = edges
        self.device = edges.device
        self.columns = columns
        self.present = present
        self.cluster = cluster
        _check_residuals_left(*edges.design.shape)
        self.whitening = fit_whitening(
            edges.values,
            edges.seen_by_subject(),
            nuisance=coarse_span(columns.values[:, columns.nuisance]),
            design=edges.design,
            cluster=cluster,
            random=random,
            device=self.device,
        )
        self._whitened = self.whitening(columns.values)
        self.design = coarse_span(self._whitened)
        self.nuisance = coarse_span(self._whitened[:, columns.nuisance])

        bases, kept = zip(*(_adjusted(self._whitened, term) for term in columns.terms), strict=True)
        self.contrasts = torch.cat(bases, 1)
        self.term = torch.repeat_interleave(torch.tensor([len(of_term) for of_term in kept]))
        self.column = torch.tensor([column for of_term in kept for column in of_term])

        self.seen = edges.seen_by_pair()
        sd = self._sd_given_confounds()
        self.unit = floored(sd)
        self.varies = sd > 0

    def _streamed(self) -> Iterator[tuple[slice, Tensor]]:
        return streamed(self.edges.values, self.device)

    def _sd_given_confounds(self) -> Tensor:
        """Each pair's sd. With the traits' share left in, y and the residuals are scaled alike."""
        subjects, confounds = self.nuisance.shape
        whitened = (self.whitening(values) for _, values in self._streamed())
        lengths = (residual_length(piece, self.nuisance) for piece in whitened)
        sd = side_by_side(lengths, len(self.seen)).cpu()
        sd /= ((subjects - confounds) * self.seen.clamp(min=1e-3)).sqrt()
        # A pair that too few subjects have is unknown, and not constant.
        unknown = (sd == 0) & (self.seen * subjects < confounds + 0.5)
        sd[unknown] = sd[sd > 0].median().nan_to_num(1.0)
        return sd

    @property
    def freedom(self) -> int:
        """How many independent residual networks there are."""
        subjects, rank = self.design.shape
        return min(subjects - rank, int(self.cluster.max()))

    def estimates(self, padding: int = 0) -> Estimates:
        """y and the whitened residuals, with `padding` columns of zeros after the pairs."""
        edges = self.edges.values
        subjects, pairs = edges.shape
        coefficients = edges.new_zeros(len(self.term), pairs + padding)
        residuals = edges.new_zeros(subjects, pairs + padding)
        scale = (self.varies / self.unit).to(self.device)
        contrasts = self.contrasts.to(self.device)
        for piece, values in self._streamed():
            whitened = self.whitening(values.double()).mul_(scale[piece])
            coefficients[:, piece] = contrasts.T @ whitened
            residuals[:, piece] = without(whitened, self.design).float()
        return Estimates(coefficients, self.unit, residuals, self.cluster)

    def nuisance_coefficients(self) -> Tensor:
        """Those of the basis `nuisance`, on the working scale, [nuisance, pairs]."""
        nuisance = self.nuisance.to(self.device)
        whitened = (self.whitening(values.double()) for _, values in self._streamed())
        coefficients = ((nuisance.T @ piece).float() for piece in whitened)
        return side_by_side(coefficients, len(self.seen)).cpu()

    def mapping(self) -> Tensor:
        """The map from coefficients to the slopes of `columns`, [columns, nuisance + effects]."""
        whitened = self._whitened
        confounds = self.columns.nuisance
        of_nuisance = whitened.new_zeros(whitened.shape[1], self.nuisance.shape[1])
        of_nuisance[confounds] = torch.linalg.pinv(self.nuisance.T @ whitened[:, confounds])
        parts = [of_nuisance]
        for number, term in enumerate(self.columns.terms):
            contrasts = self.contrasts[:, self.term == number]
            slopes = whitened.new_zeros(whitened.shape[1], contrasts.shape[1])
            slopes[term] = torch.linalg.pinv(contrasts.T @ whitened[:, term])
            parts.append(slopes - of_nuisance @ (self.nuisance.T @ whitened @ slopes))
        return torch.cat(parts, 1)

    def effective_clusters(self) -> Tensor:
        """How many equally weighted clusters each effect's variance rests on, [effects, 1]."""
        shares = cluster_sums(self.contrasts.square(), self.cluster)
        return (1 / shares.square().sum(0)).float()[:, None]

    def sandwich(self, contrasts: Tensor) -> Tensor:
        """The weights for `Estimates.cluster_scores` that give some contrasts' robust variances.

        Both are [subjects, contrasts]. This is Bell and McCaffrey's (2002) adjustment for how
        leverage shrinks residuals: a cluster's weights are multiplied by (I - H)^(-1/2), where H is
        its block of the hat matrix.
        """
        adjusted = torch.empty_like(contrasts)
        # The share of each contrast that lies where a cluster's residuals are 0 by design.
        lost = torch.zeros_like(contrasts[0])
        for members in members_by_size(self.cluster):
            directions, lengths, _ = torch.linalg.svd(self.design[members], full_matrices=False)
            left = 1 - lengths.square()[..., None]
            gain = left.clamp(min=1e-6).rsqrt().where(left > 1e-6, 0)
            along = directions.mT @ contrasts[members]
            adjusted[members] = contrasts[members] + directions @ ((gain - 1) * along)
            lost += (along.square() * (gain == 0)).sum((0, 1))
        if lost.max() > 0.9:
            raise _no_error_estimate(
                rank=self.design.shape[1], clusters=int(self.cluster.max()) + 1
            )
        return (adjusted / (1 - lost).sqrt()).float()


def _adjusted(columns: Tensor, term: slice) -> tuple[Tensor, list[int]]:
    """An orthonormal basis of what a term adds to the other columns, and the columns that it keeps.

    It is Gram-Schmidt in order, so that a curve's first function stays its straightest.
    """
    basis = coarse_span(torch.cat([columns[:, : term.start], columns[:, term.stop :]], 1))
    others = basis.shape[1]
    kept = []
    for number in range(term.start, term.stop):
        column = columns[:, number]
        # The second pass removes what rounding left of the first.
        new = without(without(column, basis), basis)
        if new.norm() > _DEPENDENT * column.norm():
            basis = torch.cat([basis, new[:, None] / new.norm()], 1)
            kept.append(number)
    return basis[:, others:], kept


def _check_residuals_left(subjects: int, rank: int) -> None:
    if rank >= subjects:
        raise NrrError(
            f"The traits and confounds take {rank} coefficients for each edge, and "
            f"there are {subjects} subjects, so no residual is left to learn the noise from. "
            "Fit fewer traits or confounds, or more subjects."
        )


def _no_error_estimate(rank: int, clusters: int) -> NrrError:
    if rank < clusters:
        return NrrError(
            "An effect rests on one network or group alone, so its error cannot be estimated. "
            "If a trait has one value far from the rest, transform it or leave that one out."
        )
    return NrrError(
        f"The traits and confounds take as many coefficients as there are groups, "
        f"{clusters}, so no residual is left to learn how groups differ. "
        "Fit fewer traits or confounds, or more groups."
    )
