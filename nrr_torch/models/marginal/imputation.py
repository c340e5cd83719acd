"""Guessing the residuals of unseen edges from each subject's other edges."""

import torch

from nrr_torch.estimates.algebra import column_pieces, pieces
from nrr_torch.estimates.generalised import Regression
from nrr_torch.models.marginal.noise import Noise, learn_noise
from nrr_torch.models.marginal.spectrum import Entries

# With more than this share of the edges unseen, the guesses and the noise are improved in turn.
_MANY_UNSEEN = 0.01
# That goes on for so many rounds, or until the guesses move by less than so many sds.
_MOST_ROUNDS = 12
_LEAST_MOVE = 0.04


def impute(regression: Regression, entries: Entries) -> None:
    """Improve the regression's guesses at its unseen edges, in place."""
    edges = regression.edges
    if not edges.unseen.any():
        return
    edges.guess_from_subject_means(regression.unit * regression.varies)
    unseen_share = 1 - float(regression.seen.mean())
    for _ in range(_MOST_ROUNDS if unseen_share > _MANY_UNSEEN else 1):
        noise = learn_noise(regression, regression.estimates(padding=entries.regions), entries)
        moved = _guess_residuals(regression, noise)
        edges.add_predictions()
        if moved < _LEAST_MOVE:
            break


def _guess_residuals(regression: Regression, noise: Noise) -> float:
    """Put in each unseen edge's place its residual, as the subject's other edges predict it.

    Returns the root mean square of the changes, in units.
    """
    values = regression.edges.values
    design = regression.edges.design
    pairs = values.shape[1]
    directions = noise.directions()
    slopes = torch.cat([design.T @ values[:, piece].double() for piece in column_pieces(values)], 1)
    incomplete = regression.edges.unseen.any(1).nonzero()[:, 0]
    squared_changes = 0.0
    for piece in pieces(len(incomplete), pairs):
        subjects = incomplete[piece]
        unseen = regression.edges.unseen[subjects]
        residuals = ((values[subjects] - design[subjects] @ slopes) / regression.unit).float()
        observed = directions.entries.padded(residuals.masked_fill(unseen, torch.nan))
        smooth = directions.mean(observed.to(regression.device), noise.of_subject()).cpu()
        guesses = smooth[:, :pairs] * regression.varies
        squared_changes += float((guesses - residuals)[unseen].square().sum())
        values[subjects] = (guesses * regression.unit).where(unseen, values[subjects])
    return (squared_changes / int(regression.edges.unseen.count_nonzero())) ** 0.5
