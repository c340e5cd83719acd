"""A numeric confound's curve: a natural cubic spline, with knots that follow its distribution."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# The prior sd of a bend beside the line's, in a model that shrinks a confound's effects.
_BEND = 0.3


def usual_functions(subjects: int) -> int:
    """How many functions a confound's curve has, if the cohort can spare them."""
    return max(1, round(np.log2(subjects)) - 1)


def _knots(values: Tensor, count: int) -> Tensor:
    """At evenly spaced normal scores. Even quantiles would leave a long tail to one piece."""
    if len(distinct := values.unique()) <= count:
        return distinct
    reach = float(torch.special.ndtri(torch.tensor(1 - 1 / len(values))))
    shares = torch.special.ndtr(torch.linspace(-reach, reach, count, dtype=values.dtype))
    inner = values.quantile(shares[1:-1], interpolation="nearest")
    knots = torch.cat([distinct[:1], inner, distinct[-1:]]).unique()
    if len(knots) < count and len(distinct) < len(values):
        # Ties, such as a heap of zeros, have taken up knots that the other values need.
        return _knots(distinct, count)
    return knots


@dataclass(frozen=True)
class SplineBasis:
    """Over the subjects, each function has mean 0 and variance 1, and they are uncorrelated.

    The first is the straight line. Beyond the outer knots, all go on straight.
    """

    knots: Tensor  # [knots]
    pieces: Tensor  # each one's coefficients of 1, t, t^2 and t^3  [knots + 1, 4, functions]

    @classmethod
    def of(cls, trait: Tensor, functions: int) -> "SplineBasis":
        from scipy.interpolate import CubicSpline

        knots = _knots(trait, functions + 1)
        places = np.linspace(0, np.pi, len(knots))
        # The functions' values at the knots: a constant, the line, and ever faster waves.
        heights = np.cos(np.outer(places, np.arange(len(knots))))
        heights[:, 1] = ((knots - trait.mean()) / trait.std()).numpy()
        spline = CubicSpline(knots.numpy(), heights, bc_type="natural")
        ends = np.zeros((2, 4, len(knots)))
        ends[:, 0], ends[:, 1] = heights[[0, -1]], spline(knots[[0, -1]].numpy(), 1)
        inner = spline.c[::-1].swapaxes(0, 1)
        pieces = torch.from_numpy(np.concatenate([ends[:1], inner, ends[1:]]))

        triangle = torch.linalg.qr(cls(knots, pieces).at(trait).T / len(trait) ** 0.5).R
        triangle = triangle * triangle.diagonal().sign()[:, None]
        return cls(knots, (pieces @ triangle.inverse()[:, 1:]).contiguous())

    def at(self, trait: Tensor) -> Tensor:
        """[functions, points]"""
        piece = torch.bucketize(trait.detach().contiguous(), self.knots, right=True)
        past = (trait - self.knots[(piece - 1).clamp(min=0)])[:, None]
        constant, linear, square, cube = self.pieces[piece].unbind(1)
        return (constant + past * (linear + past * (square + past * cube))).T

    def left_out(self, trait: Tensor) -> Tensor:
        return torch.zeros_like(trait)

    def scales(self) -> Tensor:
        scales = torch.full_like(self.pieces[0, 0], _BEND)
        scales[0] = 1
        return scales
