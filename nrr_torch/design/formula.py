"""A model formula: its terms and random terms, as the names of columns. `parser.py` reads one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nrr_torch.errors import NrrError


@dataclass(frozen=True)
class Variable:
    """A column, as a formula mentions it."""

    column: str
    part: str = ""  # "within" or "between", for that part of the column
    curve: bool = False  # s(x)
    categorical: bool = False  # factor(x), or relevel(x, ...)
    reference: str | int | None = None  # the level that relevel() puts first, or R's number for it

    @property
    def name(self) -> str:
        """Its name in the tables, which does not show whether it is a curve."""
        return f"{self.part}({self.column})" if self.part else self.column

    def __str__(self) -> str:
        return f"s({self.name})" if self.curve else self.name


Product = tuple[Variable, ...]  # one variable, or those of an interaction


class RandomTerm(NamedTuple):
    """An intercept and any slopes for each group. The groups are named from the outermost in."""

    groups: tuple[str, ...]
    slopes: tuple[Variable, ...] = ()

    def __str__(self) -> str:
        effects = " + ".join(["1", *map(str, self.slopes)])
        return f"({effects} | {'/'.join(self.groups)})"


class Formula(NamedTuple):
    """The terms of interest, and the random terms."""

    terms: tuple[Product, ...]  # the main effects, and then the interactions
    random: tuple[RandomTerm, ...] = ()
    response: str | None = None  # whatever stood before a ~

    @property
    def names(self) -> tuple[str, ...]:
        """Each term's name in the tables."""
        return tuple(map(term_name, self.terms))

    @property
    def variables(self) -> list[Variable]:
        """Every mention of a variable, those of random slopes last."""
        in_terms = [variable for term in self.terms for variable in term]
        in_slopes = [variable for term in self.random for variable in term.slopes]
        return in_terms + in_slopes

    @property
    def groups(self) -> list[str]:
        """The columns that name groups, each once."""
        return list(dict.fromkeys(name for term in self.random for name in term.groups))

    @property
    def beyond_one_intercept(self) -> str:
        """The random terms in words if they are more than one intercept, or else ""."""
        for term in self.random:
            if term.slopes:
                return f"the random slope in {term}"
        if len(self.groups) > 1:
            return f"the nested groups in {' + '.join(map(str, self.random))}"
        return ""


def term_name(term: Iterable[Variable]) -> str:
    """A term's name in the tables, such as age:sex."""
    return ":".join(variable.name for variable in term)


def written(term: Product) -> str:
    """A term as a formula has it, such as s(age):sex."""
    return ":".join(map(str, term))


def check_roles(formula: Formula, adjust: Sequence[str]) -> None:
    """Refuse what is wrong whatever the data: a column in two roles, or a term that lacks one."""
    main_effects = {term[0].name: term[0] for term in formula.terms if len(term) == 1}
    _check_confounds(formula, adjust, main_effects)
    _check_groups(formula)
    # From here on, a confound counts as a main effect with a curve.
    main_effects |= {name: Variable(name, curve=True) for name in adjust}
    _check_parts(main_effects)
    _check_marginality(formula, main_effects)


def _check_confounds(
    formula: Formula, adjust: Sequence[str], main_effects: dict[str, Variable]
) -> None:
    """Refuse a name that two terms would share, and a confound that the formula has too."""
    names = [*formula.names, *(name for name in adjust if name not in main_effects)]
    for name in names:
        if names.count(name) > 1:
            raise NrrError(f"A column and a term are both called {name!r}. Rename the column.")
    for name in adjust:
        if name in main_effects or name in formula.groups:
            raise NrrError(
                f"{name!r} is both in the formula and in adjust. The formula's terms are reported, "
                "and adjust is for confounds. Give it once."
            )


def _check_groups(formula: Formula) -> None:
    """Refuse a group that is also a term, and within() or between() with no group."""
    for variable in formula.variables:
        if variable.column in formula.groups:
            raise NrrError(
                f"{variable.column!r} is both a term and a group of the formula. Keep one."
            )
        if variable.part and not formula.groups:
            raise NrrError(
                f"The term {variable.name} needs to know whose each scan is. Add a random term, "
                "such as (1 | subject)."
            )


def _check_parts(main_effects: dict[str, Variable]) -> None:
    """Refuse within(x) or between(x) beside x itself."""
    for variable in main_effects.values():
        column = variable.column
        if variable.part and column in main_effects:
            raise NrrError(
                f"{variable.name} is a part of {column!r}, which is fitted too. Write "
                f"within({column}) + between({column}), and leave {column} out."
            )


def _check_marginality(formula: Formula, main_effects: dict[str, Variable]) -> None:
    """Refuse an interaction without its main effects, which must be curves if it has curves."""
    for term in formula.terms:
        for variable in term:
            main_effect = main_effects.get(variable.name)
            if main_effect is None or (variable.curve and not main_effect.curve):
                raise NrrError(
                    f"The interaction {written(term)} needs the main effect {variable} beside it. "
                    f"Write {' * '.join(map(str, term))}."
                )
