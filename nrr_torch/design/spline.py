"""A numeric confound's curve: a natural cubic spline, with knots that follow its distribution."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# The prior sd of a bend beside the line's, in a model that shrinks a confound's effects.
_BEND_SD = 0.3


def usual_functions(subjects: int) -> int:
    """How many functions a confound's curve has, if the cohort can spare them."""
    return max(1, round(np.log2(subjects)) - 1)


def _knots(values: Tensor, count: int) -> Tensor:
    """Up to `count` knots among the values, at evenly spaced normal scores.

    Even quantiles would leave a long tail to one piece.
    """
    distinct = values.unique()
    if len(distinct) <= count:
        return distinct
    largest_score = float(torch.special.ndtri(torch.tensor(1 - 1 / len(values))))
    scores = torch.linspace(-largest_score, largest_score, count, dtype=values.dtype)
    inner = values.quantile(torch.special.ndtr(scores)[1:-1], interpolation="nearest")
    knots = torch.cat([distinct[:1], inner, distinct[-1:]]).unique()
    if len(knots) < count and len(distinct) < len(values):
        # Ties, such as a heap of zeros, have taken up knots that the other values need.
        return _knots(distinct, count)
    return knots


def _natural_pieces(knots: np.ndarray, heights: np.ndarray) -> Tensor:
    """`SplineBasis.pieces` for the natural splines through some `heights` [knots, functions]."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, heights, bc_type="natural")
    inner = spline.c[::-1].swapaxes(0, 1)  # scipy puts the highest power first
    tails = np.zeros((2, 4, heights.shape[1]))
    tails[:, 0] = heights[[0, -1]]
    tails[:, 1] = spline(knots[[0, -1]], nu=1)
    return torch.from_numpy(np.concatenate([tails[:1], inner, tails[1:]]))


@dataclass(frozen=True)
class SplineBasis:
    """Natural cubic splines, which over the subjects are uncorrelated, with mean 0 and variance 1.

    The first is the straight line. Beyond the outer knots, all go on straight.
    """

    knots: Tensor  # [knots]
    # The coefficients of 1, t, t^2 and t^3 below the first knot, and then from each knot on. t is
    # the distance from that knot.  [knots + 1, 4, functions]
    pieces: Tensor

    @classmethod
    def of(cls, trait: Tensor, functions: int) -> "SplineBasis":
        """With so many functions, or fewer if the trait has too few distinct values."""
        knots = _knots(trait, functions + 1)
        # The functions' values at the knots: a constant, the line, and ever faster waves.
        angles = np.linspace(0, np.pi, len(knots))
        heights = np.cos(np.outer(angles, np.arange(len(knots))))
        heights[:, 1] = ((knots - trait.mean()) / trait.std()).numpy()
        pieces = _natural_pieces(knots.numpy(), heights)

        # Gram and Schmidt's process over the subjects, by QR. The constant is then dropped.
        at_subjects = cls(knots, pieces).at(trait)
        triangle = torch.linalg.qr(at_subjects.T / len(trait) ** 0.5).R
        triangle = triangle * triangle.diagonal().sign()[:, None]
        return cls(knots, (pieces @ triangle.inverse()[:, 1:]).contiguous())

    def at(self, trait: Tensor) -> Tensor:
        """The functions at some values of the trait, [functions, points]."""
        piece = torch.bucketize(trait.detach().contiguous(), self.knots, right=True)
        origin = self.knots[(piece - 1).clamp(min=0)]
        t = (trait - origin)[:, None]
        constant, linear, square, cube = self.pieces[piece].unbind(1)
        return (constant + t * (linear + t * (square + t * cube))).T

    def left_out(self, trait: Tensor) -> Tensor:
        return torch.zeros_like(trait)

    def scales(self) -> Tensor:
        scales = torch.full_like(self.pieces[0, 0], _BEND_SD)
        scales[0] = 1
        return scales
