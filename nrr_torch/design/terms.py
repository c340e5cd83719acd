"""The functions of all the traits together. All in float64."""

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
        return torch.arange(len(self.scales())) * isinstance(self.basis, Basis | SplineBasis)

    def with_factors(self, factors: Sequence["Term"]) -> "Term":
        return factors[0]

    def combined(self, values: Sequence[Tensor]) -> Tensor:
        """Its functions [functions, ...], from those of each factor."""
        return values[0]

    def functions(self) -> Tensor:
        """[functions, subjects]"""
        return self.basis.at(self.trait.values)

    def left_out(self, given: Mapping[str, Tensor]) -> Tensor | float:
        """The variance that the functions miss at some points."""
        return self.basis.left_out(given[self.name]) if self.name in given else 0.0

    def scales(self) -> Tensor:
        return self.basis.scales()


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
        return ":".join(each.name for each in self.factors)

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each product's function of the first factor and of the second, and its order."""
        first, second = (each.orders for each in self.factors)
        orders, places = torch.maximum(first[:, None], second).flatten().sort(stable=True)
        places = places[kept := orders < self.depth]
        return places // len(second), places % len(second), orders[kept]

    @property
    def orders(self) -> Tensor:
        return self._pairs[2]

    def _products(self, values: Sequence[Tensor]) -> Tensor:
        return values[0][self._pairs[0]] * values[1][self._pairs[1]]

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        products = self._products([each.functions() for each in self.factors])
        return products.mean(1), products.std(1, correction=0).clamp(min=1e-6)

    def with_factors(self, factors: Sequence[Term]) -> "Interaction":
        return replace(self, factors=tuple(factors))

    def combined(self, values: Sequence[Tensor]) -> Tensor:
        mean, sd = self._moments
        return ((self._products(values).movedim(0, -1) - mean) / sd).movedim(-1, 0)

    def functions(self) -> Tensor:
        return self.combined([each.functions() for each in self.factors])

    def left_out(self, given: Mapping[str, Tensor]) -> Tensor | float:
        if any(each.name not in given for each in self.factors):
            return 0.0
        a, b = (each.basis.at(given[each.name]).square().mean(0) for each in self.factors)
        return self.factors[0].left_out(given) * b + self.factors[1].left_out(given) * a

    def scales(self) -> Tensor:
        return self._products([each.scales() for each in self.factors])


AnyTerm = Term | Interaction


class Points(NamedTuple):
    """The functions' distribution with some traits given, and the rest as in the cohort."""

    mean: Tensor  # [points, functions]
    spread: Tensor  # a square root of the covariance  [points or 1, functions, directions]
    left_out: Tensor  # the variance that each term's basis misses  [terms, points]


@dataclass(frozen=True, eq=False)
class Design:
    """Each term's functions, one term after another, and then mixed.

    The main effects come first, then the interactions, and then the confounds.
    """

    terms: tuple[AnyTerm, ...]
    mixing: Tensor  # [functions, functions]

    @classmethod
    def unmixed(cls, terms: Sequence[AnyTerm]) -> "Design":
        size = sum(len(term.functions()) for term in terms)
        return cls(tuple(terms), torch.eye(size, dtype=torch.float64))

    @classmethod
    def orthogonal(cls, terms: Sequence[AnyTerm]) -> "Design":
        """The paper's process, as a sum over the terms. A rotation keeps its prior, and makes the
        functions orthogonal over the subjects, as the update of W needs.
        """
        plain = torch.cat([term.functions() for term in terms])
        if len(terms) == 1:
            return cls(tuple(terms), torch.eye(len(plain), dtype=plain.dtype))
        return cls(tuple(terms), torch.linalg.eigh(plain @ plain.T)[1].T / len(terms) ** 0.5)

    @classmethod
    def adjusted(cls, terms: Sequence[AnyTerm]) -> "Design":
        """The traits of interest, less what the confounds predict of them.

        The priors shrink a confound's effects. Otherwise what is shrunk away would be credited to
        any trait that is correlated with it. An interaction is freed of the main effects likewise.
        """
        each = [term.functions() for term in terms]
        plain = torch.cat(each)
        mixing = torch.eye(len(plain), dtype=plain.dtype)
        own = sum(len(part) for part, term in zip(each, terms, strict=True) if not term.confound)
        if own < len(plain):
            mixing[:own, own:] = -plain[:own] @ torch.linalg.pinv(plain[own:], rtol=1e-4)
        joint = torch.cat([torch.full_like(x.orders, len(x.factors)) for x in terms]) > 1
        if joint.any():
            slopes = plain[joint] @ torch.linalg.pinv(plain[~joint], rtol=1e-4)
            mixing[joint.outer(~joint)] = -slopes.flatten()
        return cls(tuple(terms), mixing)

    @cached_property
    def _plain(self) -> list[Tensor]:
        return [term.functions() for term in self.terms]

    @cached_property
    def functions(self) -> Tensor:
        """[functions, subjects]"""
        return self.mixing @ torch.cat(self._plain)

    @cached_property
    def slices(self) -> list[slice]:
        """Each term's functions."""
        return [slice(*ends) for ends in pairwise(accumulate(map(len, self._plain), initial=0))]

    @property
    def of_interest(self) -> list[AnyTerm]:
        """The terms that are reported."""
        return [term for term in self.terms if not term.confound]

    @property
    def factors(self) -> list[Term]:
        """Those of every term in turn. A trait recurs for each term that it is in."""
        return [each for term in self.terms for each in term.factors]

    @property
    def traits(self) -> list[Trait]:
        """The traits of the terms of interest, each once."""
        return list({x.name: x.trait for term in self.of_interest for x in term.factors}.values())

    @property
    def by_name(self) -> dict[str, Trait]:
        """The traits and the confounds, in the order of the terms."""
        return {each.name: each.trait for each in self.factors}

    def term(self, name: str) -> AnyTerm:
        return next(term for term in self.terms if term.name == name)

    def partners(self, name: str) -> list[str]:
        """The traits with which a trait interacts."""
        each = ([x.name for x in term.factors] for term in self.terms)
        return [other for names in each if name in names for other in names if other != name]

    def with_factors(self, factors: Iterable[Term], mixing: Tensor) -> "Design":
        """The same terms, made of these in place of its `factors`."""
        rest = iter(factors)
        terms = (term.with_factors([next(rest) for _ in term.factors]) for term in self.terms)
        return Design(tuple(terms), mixing)

    def scales(self) -> Tensor:
        """Each function's prior sd, beside that of its term's first."""
        return torch.cat([term.scales() for term in self.terms])

    def others(self, *names: str) -> Tensor:
        """The unmixed functions of all the terms but these, [functions, subjects]."""
        kept = [
            x for x, term in zip(self._plain, self.terms, strict=True) if term.name not in names
        ]
        return torch.cat([self._plain[0][:0], *kept])

    def at(self, given: Mapping[str, Tensor]) -> Points:
        """For values [points] of some traits. With none, there is one point."""
        count = max(map(len, given.values()), default=1)
        # Each term is linear in its free part: itself, or its factor that is not given.
        free: list[Tensor] = []
        for term, plain in zip(self.terms, self._plain, strict=True):
            own = [each for each in term.factors if each.name not in given]
            whole = len(own) == len(term.factors)
            free.append(plain if whole else own[0].functions() if own else plain[:0])
        varying = (stacked := torch.cat(free)) - stacked.mean(1, keepdim=True)
        variances, directions = torch.linalg.eigh(varying @ varying.T / varying.shape[1])
        root = (directions * variances.clamp(min=0).sqrt())[:, variances > 1e-6]
        # The first column is at the mean, and each other is one step from it in its direction.
        steps = stacked.mean(1, keepdim=True) + torch.nn.functional.pad(root, (1, 0))
        values = []
        for term, part in zip(self.terms, steps[:, None].split([*map(len, free)]), strict=True):
            if any(each.name in given for each in term.factors):
                part = term.combined(
                    [
                        x.basis.at(given[x.name])[..., None] if x.name in given else part
                        for x in term.factors
                    ]
                )
            values.append(part.expand(-1, count, steps.shape[1]))
        plain, mixing = torch.cat(values), self.mixing
        moved = plain[:, : count if len(self.factors) > len(self.terms) else 1]
        spread = mixing @ (moved[..., 1:] - moved[..., :1]).transpose(0, 1)
        left_out = [plain.new_zeros(count) + term.left_out(given) for term in self.terms]
        return Points((mixing @ plain[..., 0]).T, spread, torch.stack(left_out))


class Coding(NamedTuple):
    """How a model turns traits into functions."""

    basis: type[Basis]  # for a numeric trait
    centred_levels: bool  # contrasts for a categorical one, and not indicators
    mix: Callable[[Sequence[AnyTerm]], Design]
    splines: bool = True  # for numeric confounds, in place of `basis`
    least_squares: bool = False  # every function costs a residual, so curves may be shortened
