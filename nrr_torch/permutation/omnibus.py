"""One permutation p-value for a trait: does anything in the network change with it?

The trait's functions, less what the other terms predict, are rearranged as in `units.py`, and
freed of those terms again (Smith's scheme, in Winkler et al., 2014). The edges are prepared without
the trait.
Each statistic suits one kind of effect, and their combination is judged by the same permutations.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from nrr_torch.design.groups import RandomEffects, share_within, without_own_slopes
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.permutation.leverage import variance_ratios
from nrr_torch.permutation.residuals import (
    PIECE,
    Whitened,
    orthonormal,
    regress_out,
    span,
    standardise,
    subject_weights,
)
from nrr_torch.permutation.units import Scheme, Units

# Edges in all the subjects together, beyond which half the permutations are drawn.
_MANY_EDGES = 2_000_000
# The most subjects for whom a matrix of subjects x subjects is built.
_MOST_IN_KERNEL = 2000
# Dense effects lie mostly along the ways in which people differ, so whitening stops short of 1.
_WHITENING = 0.7
# Coordinates of the largest variance, which hold an effect on the network as a whole.
_LEADING = 32
# Of the statistics: dense, leading coordinates, excess of the strong edges, strongest edge.
_WEIGHTS = np.array([0.45, 0.1, 0.3, 0.15])
# The straight line's share of the weight, beside the whole curve's.
_LINE = 0.75
# Statistics this close are tied: rounding must decide nothing.
_TIE = 1e-4


@torch_settings()
def omnibus_p(
    edges: Tensor,
    functions: Tensor,
    others: Tensor,
    *,
    seed: int,
    directed: bool = False,
    curve: int = 1,
    categories: Sequence[Tensor] = (),
    group: Tensor | None = None,
    flips: bool = False,
    random: Sequence[RandomEffects] = (),
) -> float:
    """The p-value of a term's `functions` [functions, subjects], given the `others` like them.

    `edges` [subjects, pairs] are on the working scale, and NaN where unobserved. The rest is as in
    `Hypothesis`.
    """
    within = 0.0 if group is None else share_within(functions, group)
    test = Omnibus(edges, others, directed, categories, group, within, flips, random)
    return test.p(functions, curve, seed)


def omnibus_permutations(subjects: int, pairs: int) -> int:
    """How many permutations the test draws."""
    return 999 if subjects * pairs <= _MANY_EDGES else 499


class Omnibus:
    """The part of the test that depends on the trait only by its share `within` groups."""

    def __init__(
        self,
        edges: Tensor,
        others: Tensor,
        directed: bool = False,
        categories: Sequence[Tensor] = (),
        group: Tensor | None = None,
        within: float = 0.0,
        flips: bool = False,
        random: Sequence[RandomEffects] = (),
    ) -> None:
        self._permutations = omnibus_permutations(*edges.shape)
        self._units = units = Units(edges, others, categories, group, within, flips)
        weight = _weights_apart_from_slopes(edges, others, random) if within else None
        edges, design, self._design = units.edges, units.design, span(units.design)
        del units.edges
        self._weight = subject_weights(edges, design) if weight is None else weight
        self._basis = span(design * self._weight[:, None])
        edges = standardise(regress_out(edges, self._basis, self._weight))
        self._silent = not edges.any()
        if self._silent:
            return
        whitened = Whitened.of(edges, directed)
        self._edges, coordinates = whitened.edges, whitened.coordinates
        leading = whitened.variances.topk(min(_LEADING, len(whitened.variances))).indices
        freedom = (1 - self._basis.square().sum(1)).clamp(min=1e-3).float()
        self._leading = _CrossProducts(coordinates[:, leading], freedom)
        self._dense = _CrossProducts(
            coordinates.mul_(whitened.variances ** (-_WHITENING / 2)), freedom
        )

    def p(self, functions: Tensor, curve: int, seed: int) -> float:
        """It is 1 if the other terms leave nothing of the edges, or of the trait."""
        functions = functions.double()
        lengths = functions.norm(dim=1, keepdim=True).clamp(min=1e-30)
        whole = self._units.rows(functions.T).T / lengths
        predicted = whole @ self._design @ self._design.T
        own = orthonormal(whole - predicted)
        own = own[own.any(1)]
        if self._silent or not len(own):
            return 1.0
        rng = np.random.default_rng([seed, *b"omnibus"])
        schemes = self._units.schemes(predicted)
        return max(self._p(self._rearranged(own, scheme, rng), curve, scheme) for scheme in schemes)

    def _rearranged(self, own: Tensor, scheme: Scheme, rng: np.random.Generator) -> Tensor:
        """Orthonormal float32 [functions, 1 + permutations, rows]. The first is the real trait."""
        draws = scheme.draw(rng, self._permutations)
        traits = scheme.weighted(own, draws, self._weight, self._basis)
        traits -= traits @ self._basis @ self._basis.T
        return orthonormal(traits).float()

    def _p(self, traits: Tensor, curve: int, scheme: Scheme) -> float:
        curve = min(curve, len(traits))
        sets = {curve: _LINE, len(traits): 1 - _LINE} if curve else {len(traits): 1.0}
        statistics = torch.cat(
            [
                self._dense.studentised(traits, list(sets))[:, None],
                self._leading.studentised(traits, list(sets))[:, None],
                _strong_edges(self._edges, traits, list(sets), scheme.shifts_leverage),
            ],
            1,
        )
        shares = _tail_shares(statistics.flatten(0, 1).double().numpy())
        combined = np.outer(list(sets.values()), _WEIGHTS).ravel() @ (1 / shares)
        return float(np.mean(combined >= combined[0] * (1 - _TIE)))


def _weights_apart_from_slopes(
    edges: Tensor, others: Tensor, random: Sequence[RandomEffects]
) -> Tensor | None:
    """The subjects' weights, if their groups have slopes of their own."""
    if all(each.columns.shape[1] == 1 for each in random):
        return None
    design = torch.cat([others.new_ones(1, len(edges)), others]).T
    rest = without_own_slopes(regress_out(edges, span(design), design[:, 0]), random)
    return subject_weights(rest.masked_fill_(edges.isnan(), torch.nan), design)


class _CrossProducts:
    """The sum of x_i x_j <f_i, f_j> over different subjects, as in Chen and Qin (2010).

    Leaving out i = j, and dividing by the sd at the subjects' own noise levels, keeps a trait
    whose spread alone follows the noise from passing.
    """

    def __init__(self, features: Tensor, freedom: Tensor) -> None:
        subjects = len(features)
        own = features.norm(dim=1).square()
        features = features.div_(own.mean().sqrt())
        # Residuals are correlated, which dividing by 1 - leverage makes up for.
        self._own = own / own.mean() / freedom
        self._squared = subjects > min(_MOST_IN_KERNEL, features.shape[1])
        some = torch.arange(0, subjects, 1 if subjects <= _MOST_IN_KERNEL else 1 + subjects // 256)
        kernel = features @ (features if len(some) == subjects else features[some]).T
        self._operator = features if self._squared else kernel.clone()
        kernel[some, torch.arange(len(some))] = 0
        noise = kernel.square_().mean(1)
        self._noise = noise / noise.mean().sqrt().clamp(min=1e-30)

    def studentised(self, traits: Tensor, sets: list[int]) -> Tensor:
        """[sets, permutations], where a set is so many of the first functions."""
        sums = traits.new_zeros(traits.shape[:2])
        for piece in self._operator.split(1024 if self._squared else traits.shape[2], 1):
            product = traits @ piece
            sums += product.mul_(product if self._squared else traits).sum(2)
        result = []
        for count in sets:
            squares = traits[:count].square().sum(0)
            variance = (squares @ self._noise).square() - squares.square() @ self._noise.square()
            excess = sums[:count].sum(0) - squares @ self._own
            result.append(excess / variance.clamp(min=1e-12).sqrt())
        return torch.stack(result)


def _strong_edges(edges: Tensor, traits: Tensor, sets: list[int], rescaled: bool) -> Tensor:
    """Of the whitened edges' chi-squares, the sum of what exceeds the 1% point, and the largest.

    [sets, 2, permutations]
    """
    result = traits.new_zeros(len(sets), 2, traits.shape[1])
    for piece in edges.split(PIECE // 8 // traits.shape[1], 1):
        squares, done = traits.new_zeros(traits.shape[1], piece.shape[1]), 0
        for count, (excess, largest) in zip(sets, result, strict=True):
            for function in traits[done:count]:
                z = function @ piece
                squares.addcmul_(z, z)
            done = count
            judged = squares * variance_ratios(traits[:count], piece) if rescaled else squares
            torch.maximum(largest, judged.amax(1), out=largest)
            excess += (judged - float(chdtri(count, 0.01))).relu_().sum(1)
    return result


def _tail_shares(statistics: np.ndarray) -> np.ndarray:
    """The share of each row of [statistics, permutations] that reaches each of its values.

    A row's largest gets less, by an exponential tail: otherwise an effect that only one statistic
    sees, however strong, would tie with the permutations that top each of the others.
    """
    count, shares = statistics.shape[1], np.empty_like(statistics)
    for row, share in zip(statistics, shares, strict=True):
        ordered, tie = np.sort(row), _TIE * (1 + np.abs(row))
        share[:] = 1 - ordered.searchsorted(row - tie) / count
        if share[top := row.argmax()] < 1.5 / count:
            scale = max((ordered[-2] - ordered[-20]) / np.log(10), tie[top])
            share[top] *= np.exp(-min((ordered[-1] - ordered[-2]) / scale, 50))
    return shares
