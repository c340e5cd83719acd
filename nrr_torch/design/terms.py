"""A design's terms, and the functions of all of them together. All in float64.

A term is one trait with its basis, or the interaction of two. The traits in a term are its factors,
whether they are numeric or categorical. `Term` and `Interaction` have the same methods, so that a
`Design` need not tell them apart.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.trait import Trait
from nrr_torch.design.basis import Basis, LevelBasis, LineBasis
from nrr_torch.design.spline import SplineBasis

AnyBasis = Basis | LevelBasis | LineBasis | SplineBasis


class Term(NamedTuple):
    """One trait's part of the design."""

    trait: Trait
    basis: AnyBasis
    confound: bool = False

    @property
    def name(self) -> str:
        return self.trait.name

    @property
    def factors(self) -> tuple["Term", ...]:
        return (self,)

    @property
    def orders(self) -> Tensor:
        """Each function's place in its curve: 0 for the straightest, and for every level's."""
        functions = len(self.scales())
        if isinstance(self.basis, Basis | SplineBasis):
            return torch.arange(functions)
        return torch.zeros(functions, dtype=torch.int64)

    def with_factors(self, factors: Sequence["Term"]) -> "Term":
        """The same kind of term, made of these factors."""
        return factors[0]

    def combined(self, values: Sequence[Tensor]) -> Tensor:
        """The term's functions [functions, ...], from those of each factor."""
        return values[0]

    def functions(self) -> Tensor:
        """The term's functions at the cohort's own values, [functions, subjects]."""
        return self.basis.at(self.trait.values)

    def left_out(self, given: Mapping[str, Tensor]) -> Tensor | float:
        """The variance that the functions miss at some points: 0 if the trait is not given."""
        return self.basis.left_out(given[self.name]) if self.name in given else 0.0

    def scales(self) -> Tensor:
        """Each function's prior sd beside the first's, [functions]."""
        return self.basis.scales()


class _Products(NamedTuple):
    """What each function of an interaction is made of. All are int64 [functions]."""

    of_first: Tensor  # which function of the first factor
    of_second: Tensor  # and which of the second
    orders: Tensor  # the higher of their two orders


@dataclass(frozen=True, eq=False)
class Interaction:
    """The products of two traits' centred functions, each with mean 0 and variance 1.

    Averaged over the cohort's values of either trait, a product is the same at every value of the
    other. So the main effects beside it are the cohort's averages, whatever the reference level.
    """

    factors: tuple[Term, ...]
    depth: int  # how many of a curve's functions take part
    confound = False

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @cached_property
    def _products(self) -> _Products:
        """The pairs of functions whose order is below the depth, the lowest orders first."""
        first_orders, second_orders = (factor.orders for factor in self.factors)
        order_table = torch.maximum(first_orders[:, None], second_orders)
        orders, flat_positions = order_table.flatten().sort(stable=True)
        kept = orders < self.depth
        columns = len(second_orders)
        return _Products(
            of_first=flat_positions[kept] // columns,
            of_second=flat_positions[kept] % columns,
            orders=orders[kept],
        )

    @property
    def orders(self) -> Tensor:
        return self._products.orders

    def _multiplied(self, values: Sequence[Tensor]) -> Tensor:
        """The products [functions, ...] of the two factors' values, not yet standardised."""
        first, second = values
        return first[self._products.of_first] * second[self._products.of_second]

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """Each product's mean and sd over the subjects, both [functions]."""
        products = self._multiplied([factor.functions() for factor in self.factors])
        return products.mean(1), products.std(1, correction=0).clamp(min=1e-6)

    def with_factors(self, factors: Sequence[Term]) -> "Interaction":
        return replace(self, factors=tuple(factors))

    def combined(self, values: Sequence[Tensor]) -> Tensor:
        mean, sd = self._moments
        functions_last = self._multiplied(values).movedim(0, -1)
        return ((functions_last - mean) / sd).movedim(-1, 0)

    def functions(self) -> Tensor:
        return self.combined([factor.functions() for factor in self.factors])

    def left_out(self, given: Mapping[str, Tensor]) -> Tensor | float:
        """What each factor misses, times the mean square of the other's functions, summed."""
        first, second = self.factors
        if first.name not in given or second.name not in given:
            return 0.0
        first_square = first.basis.at(given[first.name]).square().mean(0)
        second_square = second.basis.at(given[second.name]).square().mean(0)
        return first.left_out(given) * second_square + second.left_out(given) * first_square

    def scales(self) -> Tensor:
        return self._multiplied([factor.scales() for factor in self.factors])


AnyTerm = Term | Interaction


class Points(NamedTuple):
    """The functions' distribution with some traits given, and the rest as in the cohort."""

    mean: Tensor  # [points, functions]
    spread: Tensor  # a square root of the covariance  [points or 1, functions, directions]
    left_out: Tensor  # the variance that each term's basis misses  [terms, points]


@dataclass(frozen=True, eq=False)
class Design:
    """The functions that a model regresses on: the terms' own, stacked, times a mixing matrix.

    The main effects come first, then the interactions, and then the confounds.
    """

    terms: tuple[AnyTerm, ...]
    mixing: Tensor  # [functions, functions]

    @classmethod
    def unmixed(cls, terms: Sequence[AnyTerm]) -> "Design":
        """The terms' functions as they are."""
        size = sum(len(term.functions()) for term in terms)
        return cls(tuple(terms), torch.eye(size, dtype=torch.float64))

    @classmethod
    def orthogonal(cls, terms: Sequence[AnyTerm]) -> "Design":
        """The paper's process, as a sum over the terms.

        A rotation keeps its prior, and makes the functions orthogonal over the subjects, as the
        update of W needs.
        """
        if len(terms) == 1:
            return cls.unmixed(terms)
        unmixed = torch.cat([term.functions() for term in terms])
        rotation = torch.linalg.eigh(unmixed @ unmixed.T).eigenvectors.T
        return cls(tuple(terms), rotation / len(terms) ** 0.5)

    @classmethod
    def adjusted(cls, terms: Sequence[AnyTerm]) -> "Design":
        """The traits of interest, less what the confounds predict of them.

        The priors shrink a confound's effects. Otherwise what is shrunk away would be credited to
        any trait that is correlated with it. An interaction is freed of the main effects likewise.
        """
        unmixed = torch.cat([term.functions() for term in terms])
        mixing = torch.eye(len(unmixed), dtype=unmixed.dtype)

        count = sum(len(term.orders) for term in terms if not term.confound)
        of_interest = slice(count)
        of_confounds = slice(count, None)
        if count < len(unmixed):
            inverse = torch.linalg.pinv(unmixed[of_confounds], rtol=1e-4)
            mixing[of_interest, of_confounds] = -unmixed[of_interest] @ inverse

        is_product = torch.tensor(
            [isinstance(term, Interaction) for term in terms for _ in term.orders]
        )
        if is_product.any():
            slopes = unmixed[is_product] @ torch.linalg.pinv(unmixed[~is_product], rtol=1e-4)
            mixing[is_product.outer(~is_product)] = -slopes.flatten()
        return cls(tuple(terms), mixing)

    @cached_property
    def _unmixed(self) -> list[Tensor]:
        """Each term's own functions, [functions, subjects]."""
        return [term.functions() for term in self.terms]

    @cached_property
    def functions(self) -> Tensor:
        """The design matrix, without an intercept, [functions, subjects]."""
        return self.mixing @ torch.cat(self._unmixed)

    @cached_property
    def slices(self) -> list[slice]:
        """Each term's rows of `functions`."""
        boundaries = accumulate(map(len, self._unmixed), initial=0)
        return [slice(start, stop) for start, stop in pairwise(boundaries)]

    @property
    def of_interest(self) -> list[AnyTerm]:
        """The terms that are reported."""
        return [term for term in self.terms if not term.confound]

    @property
    def factors(self) -> list[Term]:
        """The factors of every term in turn. A trait recurs for each term that it is in."""
        return [factor for term in self.terms for factor in term.factors]

    @property
    def traits(self) -> list[Trait]:
        """The traits of the terms of interest, each once."""
        factors = [factor for term in self.of_interest for factor in term.factors]
        return list({factor.name: factor.trait for factor in factors}.values())

    @property
    def by_name(self) -> dict[str, Trait]:
        """The traits and the confounds, in the order of the terms."""
        return {factor.name: factor.trait for factor in self.factors}

    def term(self, name: str) -> AnyTerm:
        """The term of this name, which must be one of the design's."""
        return next(term for term in self.terms if term.name == name)

    def partners(self, name: str) -> list[str]:
        """The traits with which a trait interacts."""
        partners = []
        for term in self.terms:
            names = [factor.name for factor in term.factors]
            if name in names:
                partners += [other for other in names if other != name]
        return partners

    def with_factors(self, factors: Iterable[Term], mixing: Tensor) -> "Design":
        """The same terms, made of these in place of its `factors`."""
        unused = iter(factors)
        terms = [term.with_factors([next(unused) for _ in term.factors]) for term in self.terms]
        return Design(tuple(terms), mixing)

    def scales(self) -> Tensor:
        """Each function's prior sd, beside that of its term's first, [functions]."""
        return torch.cat([term.scales() for term in self.terms])

    def others(self, *names: str) -> Tensor:
        """The unmixed functions of all the terms but these, [functions, subjects]."""
        no_functions = self._unmixed[0][:0]
        kept = [
            functions
            for term, functions in zip(self.terms, self._unmixed, strict=True)
            if term.name not in names
        ]
        return torch.cat([no_functions, *kept])

    def at(self, given: Mapping[str, Tensor]) -> Points:
        """The functions' mean and covariance at values [points] of some traits.

        The other traits vary as they do in the cohort. With none given, there is one point.

        Each term is linear in its free functions, which are those that `given` leaves open. So
        its mean and covariance follow exactly from its values at a few sigma points of those.
        """
        points = max(map(len, given.values()), default=1)
        free = [
            _free_functions(term, functions, given)
            for term, functions in zip(self.terms, self._unmixed, strict=True)
        ]
        sigma_points = _sigma_points(torch.cat(free))  # [free functions, 1 + directions]
        by_term = sigma_points[:, None].split([len(functions) for functions in free])
        unmixed = torch.cat(  # [functions, points, 1 + directions]
            [
                _evaluate(term, given, free_values).expand(-1, points, sigma_points.shape[1])
                for term, free_values in zip(self.terms, by_term, strict=True)
            ]
        )

        # Without an interaction, the covariance is the same at every point.
        has_interaction = any(isinstance(term, Interaction) for term in self.terms)
        distinct = unmixed if has_interaction else unmixed[:, :1]
        steps = distinct[..., 1:] - distinct[..., :1]
        left_out = [unmixed.new_zeros(points) + term.left_out(given) for term in self.terms]
        return Points(
            mean=(self.mixing @ unmixed[..., 0]).T,
            spread=self.mixing @ steps.transpose(0, 1),
            left_out=torch.stack(left_out),
        )


def _free_functions(term: AnyTerm, functions: Tensor, given: Mapping[str, Tensor]) -> Tensor:
    """The functions that still vary among subjects once some traits are given.

    They are all the term's `functions`, those of its one factor that is not given, or none.
    """
    free_factors = [factor for factor in term.factors if factor.name not in given]
    if len(free_factors) == len(term.factors):
        return functions
    return free_factors[0].functions() if free_factors else functions[:0]


def _sigma_points(functions: Tensor) -> Tensor:
    """The mean of [functions, subjects], then a step of one sd along each principal direction."""
    mean = functions.mean(1, keepdim=True)
    centred = functions - mean
    variances, directions = torch.linalg.eigh(centred @ centred.T / centred.shape[1])
    steps = (directions * variances.clamp(min=0).sqrt())[:, variances > 1e-6]
    return mean + torch.nn.functional.pad(steps, (1, 0))


def _evaluate(term: AnyTerm, given: Mapping[str, Tensor], free_values: Tensor) -> Tensor:
    """A term's functions [functions, points or 1, sigma points or 1].

    `free_values` [free functions, 1, sigma points] stand in for whatever is not given.
    """
    if not any(factor.name in given for factor in term.factors):
        return free_values
    by_factor = [
        factor.basis.at(given[factor.name])[..., None] if factor.name in given else free_values
        for factor in term.factors
    ]
    return term.combined(by_factor)


class Coding(NamedTuple):
    """How a model turns traits into functions."""

    basis: type[Basis]  # for a numeric trait
    centred_levels: bool  # contrasts for a categorical one, and not indicators
    mix: Callable[[Sequence[AnyTerm]], Design]  # one of `Design`'s constructors
    splines: bool = True  # for numeric confounds, in place of `basis`
    least_squares: bool = False  # every function costs a residual, so curves may be shortened
