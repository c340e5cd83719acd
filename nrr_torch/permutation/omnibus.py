"""One permutation p-value for a trait: does anything in the network change with it?

The trait's functions, less what the other terms predict, are rearranged as in `units.py`, and
freed of those terms again (Smith's scheme, in Winkler et al., 2014). The edges are prepared without
the trait. Each statistic suits one kind of effect. Their p-values are combined by a weighted
harmonic mean, which is judged by the same permutations.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from nrr_torch.design.groups import RandomEffects, share_within, without_own_slopes
from nrr_torch.estimates.algebra import (
    HOST,
    PIECE,
    inner_products,
    orthonormal,
    product,
    span,
    with_intercept,
)
from nrr_torch.estimates.ordinary import least_squares, subject_weights
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.permutation.decorrelation import decorrelate
from nrr_torch.permutation.leverage import observed_deflation, unseen_inflation, variance_ratios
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
    device: torch.device = HOST,
) -> float:
    """The p-value of a term's `functions` [functions, subjects], given the `others` like them.

    `edges` [subjects, pairs] are on the working scale, and NaN where unobserved. The rest is as in
    `Hypothesis`.
    """
    within = 0.0 if group is None else share_within(functions, group)
    test = Omnibus(edges, others, directed, categories, group, within, flips, random, device)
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
        device: torch.device = HOST,
    ) -> None:
        self._device = device
        self.permutations = omnibus_permutations(*edges.shape)
        units = Units(edges, others, categories, group, within, flips)
        self._units = units
        self._design = span(units.design)

        if within and any(level.columns.shape[1] > 1 for level in random):
            self._weight = _weights_apart_from_slopes(edges, others, random)
        else:
            self._weight = subject_weights(units.edges, units.design, device)
        self._weighted_design = span(units.design * self._weight[:, None])
        under_null = least_squares(units.edges, self._weighted_design, self._weight, device)
        under_null = under_null.standardised()
        del units.edges
        self._has_residuals = bool(under_null.residuals.any())
        if not self._has_residuals:
            return

        coordinates, variances, self._whitened_edges = decorrelate(under_null, directed, device)
        leverage = self._weighted_design.square().sum(1)
        freedom = (1 - leverage).clamp(min=1e-3).float().to(device)
        leading = variances.topk(min(_LEADING, len(variances))).indices
        self._leading = _CrossProducts(coordinates[:, leading], freedom)
        self._dense = _CrossProducts(coordinates.mul_(variances ** (-_WHITENING / 2)), freedom)

    def p(self, functions: Tensor, curve: int, seed: int) -> float:
        """The larger of the schemes' p-values, for a term's `functions` [functions, subjects].

        It is 1 if the other terms leave nothing of the edges, or of the trait.
        """
        adjusted = self.adjusted(functions)
        if not len(adjusted):
            return 1.0
        rng = np.random.default_rng([seed, *b"omnibus"])
        by_scheme = [
            self.evidence(adjusted, curve, scheme, scheme.draw(rng, self.permutations))
            for scheme in self.schemes(functions)
        ]
        return max(self.p_of(evidence, evidence[0]) for evidence in by_scheme)

    def _split(self, functions: Tensor) -> tuple[Tensor, Tensor]:
        """Some functions as the test's rows, and what the other terms predict of those."""
        functions = functions.double()
        lengths = functions.norm(dim=1, keepdim=True).clamp(min=1e-30)
        functions = self._units.rows(functions.T).T / lengths
        return functions, functions @ self._design @ self._design.T

    def adjusted(self, functions: Tensor) -> Tensor:
        """An orthonormal basis [functions, rows] of what is tested. It is empty if nothing is."""
        functions, predicted = self._split(functions)
        adjusted = orthonormal(functions - predicted)
        return adjusted[adjusted.any(1) & self._has_residuals]

    def schemes(self, functions: Tensor) -> list[Scheme]:
        """The valid ways to rearrange these functions [functions, subjects]."""
        _, predicted = self._split(functions)
        return self._units.schemes(predicted)

    @staticmethod
    def p_of(evidence: np.ndarray, observed: float) -> float:
        """The share of some `evidence` that reaches the observed."""
        return float(np.mean(evidence >= observed * (1 - _TIE)))

    def _rearranged(self, adjusted: Tensor, scheme: Scheme, draws: Tensor) -> Tensor:
        """Orthonormal float32 [functions, 1 + permutations, rows]. The first is the real trait."""
        basis = self._weighted_design
        traits = scheme.weighted(adjusted, draws, self._weight, basis)
        traits -= traits @ basis @ basis.T
        return orthonormal(traits).float().to(self._device)

    def evidence(self, adjusted: Tensor, curve: int, scheme: Scheme, draws: Tensor) -> np.ndarray:
        """One over the statistics' harmonic mean p, in each of a scheme's `draws`."""
        traits = self._rearranged(adjusted, scheme, draws)
        # Each statistic is taken for the straight line's functions, and for all of them.
        straight = min(curve, len(traits))
        shares = {straight: _LINE, len(traits): 1 - _LINE} if straight else {len(traits): 1.0}
        sets = list(shares)
        flipped_beside = self._weighted_design if scheme.shifts_leverage else None
        statistics = [
            self._dense.studentised(traits, sets)[:, None],
            self._leading.studentised(traits, sets)[:, None],
            _strong_edges(self._whitened_edges, traits, sets, flipped_beside),
        ]
        p_values = _tail_shares(torch.cat(statistics, 1).flatten(0, 1).cpu().double().numpy())
        weights = np.outer(list(shares.values()), _WEIGHTS).ravel()
        return weights @ (1 / p_values)


def _weights_apart_from_slopes(
    edges: Tensor, others: Tensor, random: Sequence[RandomEffects]
) -> Tensor:
    """The subjects' weights, when their groups have slopes of their own."""
    design = with_intercept(others)
    residuals = without_own_slopes(least_squares(edges, span(design)).residuals, random)
    return subject_weights(residuals.masked_fill_(edges.isnan(), torch.nan), design)


class _CrossProducts:
    """The sum of x_i x_j <f_i, f_j> over different subjects, as in Chen and Qin (2010).

    x is the trait and f a subject's features. Leaving out i = j, and dividing by the sd at the
    subjects' own noise levels, keeps a trait whose spread alone follows the noise from passing.
    """

    def __init__(self, features: Tensor, freedom: Tensor) -> None:
        """`features` [subjects, features] are overwritten.

        `freedom` is 1 less each leverage. The work is done on its device.
        """
        subjects = len(features)
        squares = features.norm(dim=1).square()
        features = features.div_(squares.mean().sqrt())
        # Residuals are correlated, which dividing by the freedom makes up for.
        self._diagonal = (squares / squares.mean()).to(freedom) / freedom

        # The kernel <f_i, f_j>, for a sample of the j if there are many.
        stride = 1 if subjects <= _MOST_IN_KERNEL else 1 + subjects // 256
        sample = torch.arange(0, subjects, stride)
        kernel = inner_products(features, freedom.device, slice(None, None, stride))
        # x'Kx comes from the kernel, or as |F'x|^2 from the features, whichever is smaller.
        self._from_features = subjects > min(_MOST_IN_KERNEL, features.shape[1])
        self._matrix = features if self._from_features else kernel.clone()

        kernel[sample, torch.arange(len(sample))] = 0
        noise = kernel.square_().mean(1)
        self._noise = noise / noise.mean().sqrt().clamp(min=1e-30)

    def studentised(self, traits: Tensor, sets: list[int]) -> Tensor:
        """The statistic [sets, permutations], where a set is so many of the first functions."""
        quadratic_forms = traits.new_zeros(traits.shape[:2])
        if self._from_features:
            for piece in self._matrix.split(1024, 1):
                quadratic_forms += product(traits, piece.to(traits)).square_().sum(2)
        else:
            quadratic_forms += product(traits, self._matrix).mul_(traits).sum(2)
        statistics = []
        for count in sets:
            squares = traits[:count].square().sum(0)
            off_diagonal = quadratic_forms[:count].sum(0) - squares @ self._diagonal
            variance = (squares @ self._noise).square() - squares.square() @ self._noise.square()
            statistics.append(off_diagonal / variance.clamp(min=1e-12).sqrt())
        return torch.stack(statistics)


def _strong_edges(
    edges: Tensor, traits: Tensor, sets: list[int], flipped_beside: Tensor | None
) -> Tensor:
    """Two statistics of the whitened edges' chi-squares, [sets, 2, permutations].

    They are the sum of what exceeds the 1% point, and the largest. For flipped traits they are
    corrected as in leverage.py, given the basis of the other terms that those are `flipped_beside`.
    """
    permutations = traits.shape[1]
    statistics = traits.new_zeros(len(sets), 2, permutations)
    inflations = torch.ones(len(sets), edges.shape[1])
    if flipped_beside is not None:
        seen = edges != 0
        for count, inflation in zip(sets, inflations, strict=True):
            inflation[:] = unseen_inflation(traits[:count, 0], flipped_beside, edges, seen)
    inflations = inflations.to(traits)

    width = PIECE // 8 // permutations
    for on_host, of_piece in zip(edges.split(width, 1), inflations.split(width, 1), strict=True):
        piece = on_host.to(traits)
        chi_squares = traits.new_zeros(permutations, piece.shape[1])
        functions_added = 0
        for count, inflation, (excess, largest) in zip(sets, of_piece, statistics, strict=True):
            for function in traits[functions_added:count]:
                z = product(function, piece)
                chi_squares.addcmul_(z, z)
            functions_added = count
            judged = chi_squares
            if flipped_beside is not None:
                judged = chi_squares * variance_ratios(traits[:count], piece)
                judged[0] *= observed_deflation(traits[:count, 0], flipped_beside, piece)
                judged[0] /= inflation
            torch.maximum(largest, judged.amax(1), out=largest)
            excess += (judged - float(chdtri(count, 0.01))).relu_().sum(1)
    return statistics


def _tail_shares(statistics: np.ndarray) -> np.ndarray:
    """The share of each row of [statistics, permutations] that reaches each of its values.

    A row's largest gets less, by an exponential tail: otherwise an effect that only one statistic
    sees, however strong, would tie with the permutations that top each of the others.
    """
    permutations = statistics.shape[1]
    shares = np.empty_like(statistics)
    for row, share in zip(statistics, shares, strict=True):
        ordered = np.sort(row)
        tie = _TIE * (1 + np.abs(row))
        share[:] = 1 - ordered.searchsorted(row - tie) / permutations
        top = row.argmax()
        if share[top] < 1.5 / permutations:
            # From the 20th largest to the 2nd, the tail's share falls tenfold.
            scale = max((ordered[-2] - ordered[-20]) / np.log(10), tie[top])
            share[top] *= np.exp(-min((ordered[-1] - ordered[-2]) / scale, 50))
    return shares
