"""Unobserved edges. Each edge is regressed on the subjects who have it, and filled in from that."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from nrr_torch.cohort.trait import Trait
from nrr_torch.errors import NrrError
from nrr_torch.estimates.algebra import (
    HOST,
    column_means,
    column_pieces,
    pieces,
    row_pieces,
    side_by_side,
    without,
)

# Keeps a regression defined where the subjects who have an edge do not determine it.
_RIDGE = 1e-4


def check_levels(traits: Iterable[Trait], present: Tensor) -> None:
    """Refuse to compare a level of which no network is `present`."""
    for trait in traits:
        for code, level in enumerate(trait.levels):
            if not present[trait.values == code].any():
                raise NrrError(
                    f"No edge is observed in any subject whose {trait.name} is {level!r}: all are "
                    "NaN or held out. Leave those subjects out."
                )


class FilledEdges:
    """Edges with a guess wherever one is unseen: its prediction, plus a guess at its residual.

    Attributes:
        values: on the working scale  [subjects, pairs]
        unseen: where a value is a guess, bool  [subjects, pairs]
        design: an orthonormal basis of the columns that predict them  [subjects, rank]
        device: where the regressions of them are worked out
        unknown: the pairs that nobody has, bool  [pairs]
        typical, scatter: the mean and sd of the other pairs' means, which is all that is known of
            an `unknown` pair
    """

    def __init__(self, values: Tensor, design: Tensor, device: torch.device = HOST) -> None:
        """`values` are NaN where unseen, and are overwritten."""
        self.values = values
        self.unseen = values.isnan()
        self.design = design
        self.device = device
        means = column_means(values)
        scatter, typical = torch.std_mean(means[~means.isnan()], correction=0)
        self.typical = float(typical)
        self.scatter = float(scatter)

        # A pair that nobody has is held at no effect, as a constant one is. Left free, it would
        # mix slowly.
        self.unknown = self.unseen.all(0)
        values[:, self.unknown] = self.typical
        self.unseen[:, self.unknown] = False
        self.add_predictions()
        self._keep_in_range()

    def seen_by_subject(self) -> Tensor:
        """The share of its edges that each subject has, [subjects]."""
        unseen = self.unseen
        shares = (unseen[piece].float().mean(1) for piece in row_pieces(unseen))
        return 1 - side_by_side(shares, len(unseen))

    def seen_by_pair(self) -> Tensor:
        """The share of the subjects who have each pair, [pairs]."""
        unseen = self.unseen
        shares = (unseen[:, piece].float().mean(0) for piece in column_pieces(unseen))
        return 1 - side_by_side(shares, unseen.shape[1])

    def add_predictions(self) -> None:
        """Add each edge's least-squares prediction to what stands where it is unseen.

        What stands there is taken as a guess at the residual, and NaN as 0. The full regression is
        then as precise as that guess allows.
        """
        design = self.design.to(self.device)
        for pairs, gram in self._grams(design):
            values = self.values[:, pairs].to(design)
            unseen = self.unseen[:, pairs].to(self.device)
            mean = values.masked_fill(unseen, torch.nan).nanmean(0).nan_to_num(self.typical)
            guessed_residuals = values.nan_to_num() * unseen
            centred = (values - mean).masked_fill_(unseen, 0)
            inverse_gram = _inverse(gram)
            slopes = inverse_gram @ (centred.T @ design)[..., None]
            # This takes the ridge's bias out, and with it any direction that nobody determines.
            slopes -= _RIDGE * inverse_gram @ slopes
            slopes += _damped_solve(gram, (guessed_residuals.T @ design)[..., None])
            guesses = design @ slopes[..., 0].T + mean + guessed_residuals
            self.values[:, pairs] = values.where(~unseen, guesses).float().cpu()

    def _keep_in_range(self) -> None:
        """Bring the guesses within the range of each edge's observed values.

        The units and the weights must not follow a curve far out, to subjects who lack the edge.
        """
        incomplete = self.unseen.any(0).nonzero()[:, 0]
        for piece in pieces(len(incomplete), len(self.values)):
            pairs = incomplete[piece]
            values = self.values[:, pairs]
            lowest = values.masked_fill(self.unseen[:, pairs], torch.inf).amin(0)
            highest = values.masked_fill(self.unseen[:, pairs], -torch.inf).amax(0)
            self.values[:, pairs] = values.clamp(lowest, highest)

    def guess_from_subject_means(self, unit: Tensor) -> None:
        """Guess each unseen residual to be the subject's mean one, in `unit`s [pairs].

        Factors that were learned with 0 there would reproduce the 0s. A constant pair's unit is 0.
        """
        values = self.values
        values.masked_fill_(self.unseen, torch.nan)
        self.add_predictions()

        sums = torch.zeros(len(values))
        counts = torch.zeros(len(values))
        for piece in column_pieces(values):
            used = ~self.unseen[:, piece] & (unit[piece] > 0)
            residuals = without(values[:, piece], self.design) / unit[piece]
            sums += residuals.where(used, 0).sum(1)
            counts += used.sum(1)
        means = (sums / counts.clamp(min=1))[:, None]
        for piece in column_pieces(values):
            values[:, piece] = (means * unit[piece]).where(self.unseen[:, piece], values[:, piece])
        self.add_predictions()

    def added_variance(self, design: Tensor, contrasts: Tensor) -> Tensor:
        """The share by which unseen edges raise each estimate's variance, [effects, pairs].

        `design` and `contrasts` are the whitened ones. It takes no credit for the guesses, whose
        errors the edges of a region may share.
        """
        added = torch.zeros(contrasts.shape[1], self.unseen.shape[1])
        along = (design.T @ contrasts).to(self.device)
        for pairs, gram in self._grams(design.to(self.device)):
            variance = (_inverse(gram) @ along * along).sum(1).T
            added[:, pairs] = (variance - 1).clamp(min=0).float().cpu()
        return added

    def level_shifts(self, weights: Tensor) -> Tensor:
        """How each pair's level moves with its effects, [effects, pairs], or [0, pairs] if none.

        A curve must pass through the mean of the subjects who have the edge, wherever they lie
        along the trait, however its slope is shrunk. `weights` [subjects, effects] give the
        subjects' expected edges from the effects.
        """
        if not self.unseen.any():
            return torch.zeros(0, self.unseen.shape[1])
        mean_weights = []
        for piece in column_pieces(self.unseen):
            seen = (~self.unseen[:, piece]).float()
            mean_weights.append(weights.T.float() @ seen / seen.sum(0).clamp(min=1))
        return -torch.cat(mean_weights, 1)

    def _grams(self, design: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Some of the pairs that anyone lacks, and for each X'X over those who have it."""
        subjects, rank = design.shape
        incomplete = self.unseen.any(0).nonzero()[:, 0]
        products = (design[:, :, None] * design[:, None]).flatten(1)
        for piece in pieces(len(incomplete), max(subjects, rank**2)):
            pairs = incomplete[piece]
            seen = (~self.unseen[:, pairs]).T.to(design)
            yield pairs, (seen @ products).view(-1, rank, rank)


def _inverse(grams: Tensor) -> Tensor:
    return torch.linalg.inv(grams + _RIDGE * torch.eye(grams.shape[-1], device=grams.device))


def _damped_solve(grams: Tensor, values: Tensor) -> Tensor:
    """`grams`^-1 `values`, fading to 0 in directions of which under half the weight is seen.

    Where a share s is seen, 1 / s would let a guess move the seen residuals by sqrt((1 - s) / s)
    times itself. Those give the next guesses, which would grow without bound, as at the far end of
    a curve. s / (s^2 + (1 - s)^8) is within 2% of 1 / s from s = 0.5 on, and keeps that factor
    to about 1.
    """
    unseen = torch.eye(grams.shape[-1], device=grams.device) - grams
    return torch.linalg.solve(grams @ grams + unseen.matrix_power(8), grams @ values)
