"""Reading a model formula as R writes it. Nothing in one is ever evaluated.

The grammar, in which `:` binds more tightly than `*`, and that than `+`, as in R:

    formula      [[name] "~"] (random | crossed) {"+" (random | crossed)}
    random       "(" sum "|" name {"/" name} ")"
    sum          crossed {"+" crossed}
    crossed      "1" | interaction {"*" interaction}
    interaction  atom {":" atom}
    atom         variable | "(" sum ")"
    variable     name | function "(" variable ")" | "relevel(" variable "," ["ref ="] name ")"
"""

import re
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

from nrr_torch.design.formula import Formula, Product, RandomTerm, Variable, written
from nrr_torch.errors import NrrError

# A quoted name, an operator, or a bare name, which may hold spaces and dots.
_TOKEN = re.compile(r"""`[^`]+`|'[^']+'|"[^"]+"|\|\||%\w*%|[\w.]+(?:[ \t]+[\w.]+)*|\S""")
_BARE_NAME = re.compile(r"[\w.]")
_QUOTES = "`'\""
_DEEPEST = 20
_FUNCTIONS = ("s", "within", "between", "factor", "relevel")
_QUOTE_IT = "If it is part of a column's name, put the name in quotes or backticks."
# What to write for a function of R's.
_FOR_A_CURVE = "For a curve write s(x), which includes the straight line."
_FOR_LEVELS = "For levels write factor(x), or relevel(x, ref = level) to choose the reference."
_INSTEAD = {
    **dict.fromkeys(("I", "poly", "bs", "ns", "cr", "rcs", "te"), _FOR_A_CURVE),
    **dict.fromkeys(("C", "as.factor", "ordered"), _FOR_LEVELS),
    **dict.fromkeys(("scale", "center", "standardize"), "Write x alone: it is centred and scaled."),
}
# What to say of a token that means something in R, wherever it is met.
_ADVICE = {
    "-": f"Terms cannot be taken away, nor can the intercept. {_QUOTE_IT}",
    "0": "Every edge, and every group, has an intercept.",
    "^": "For a curve write s(x), and for an interaction a * b.",
    "/": f"It only nests groups, as in (1 | family/subject). {_QUOTE_IT}",
    "%in%": "Nested groups are written (1 | family/subject).",
    "|": "A random term stands in brackets of its own, as in age + (1 | subject).",
    "||": "Write one bar: slopes and intercepts may always be correlated.",
    ".": "Name each column.",
    **dict.fromkeys(_QUOTES, "This quote is not closed."),
}


def parse(text: str) -> Formula:
    """The formula that some text spells, with each term once, and the main effects first."""
    if not isinstance(text, str) or not text.strip():
        raise NrrError(f"formula takes text, such as 's(age) * diagnosis', not {text!r}.")
    formula = _Parser(text).formula()
    if not formula.terms:
        raise NrrError(f"The formula {text!r} has no term to test. Add one, such as age.")
    formula = _with_levels_shared(formula)
    return formula._replace(terms=_distinct(sorted(formula.terms, key=len)))


def _with_levels_shared(formula: Formula) -> Formula:
    """The formula in which what one mention says of a column's levels holds for all."""
    categorical = {variable.column for variable in formula.variables if variable.categorical}
    references: dict[str, str | int] = {}
    for variable in formula.variables:
        if not variable.reference:
            continue
        first_reference = references.setdefault(variable.column, variable.reference)
        if variable.reference != first_reference:
            raise NrrError(f"The formula gives {variable.column!r} two reference levels. Keep one.")

    def updated(variables: Product) -> Product:
        return tuple(
            replace(
                variable,
                categorical=variable.column in categorical,
                reference=references.get(variable.column),
            )
            for variable in variables
        )

    return formula._replace(
        terms=tuple(map(updated, formula.terms)),
        random=tuple(term._replace(slopes=updated(term.slopes)) for term in formula.random),
    )


def _distinct(terms: list[Product]) -> tuple[Product, ...]:
    """The first spelling of each term. One that comes as a line and as a curve is refused."""
    by_names: dict[frozenset[str], Product] = {}
    for term in terms:
        names = frozenset(variable.name for variable in term)
        first = by_names.setdefault(names, term)
        if set(first) != set(term):
            raise NrrError(
                f"The formula has both {written(first)} and {written(term)}, but a curve includes "
                "the straight line. Keep one. For a curve with a straight interaction, write "
                "s(x) + g + x:g."
            )
    return tuple(by_names.values())


class _Token(NamedTuple):
    text: str
    start: int  # its place in the formula


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [_Token(match[0], match.start()) for match in _TOKEN.finditer(text)]
        self._position = 0  # of the next token
        self._depth = 0  # the brackets that are open

    def formula(self) -> Formula:
        """The whole text, with its terms in the order that they are written."""
        response = self._name() if self._peek(1) == "~" else None
        self._take("~")
        terms: list[Product] = []
        random: list[RandomTerm] = []
        while True:
            if self._random_term_follows():
                random.append(self._random())
            else:
                terms += self._crossed()
            if not self._peek():
                return Formula(tuple(terms), tuple(random), response)
            if not self._take("+"):
                raise self._fault(f"Terms are joined by +, and variables by * or :. {_QUOTE_IT}")

    def _random(self) -> RandomTerm:
        self._open_bracket()
        slopes = self._sum()
        if not self._take("|"):
            raise self._fault("A random term is written (1 + age | subject).")
        groups = [self._name("A group's column")]
        while self._take("/"):
            groups.append(self._name("A group's column"))
        self._close_bracket("Groups are one column, or nested ones as in (1 | family/subject).")
        for term in slopes:
            if len(term) > 1:
                raise NrrError(
                    f"The interaction {written(term)} cannot be a random slope. Give {groups[-1]} "
                    f"a slope for each variable: {RandomTerm(tuple(groups), term)}."
                )
        return RandomTerm(tuple(groups), tuple(dict.fromkeys(term[0] for term in slopes)))

    def _sum(self) -> list[Product]:
        terms = self._crossed()
        while self._take("+"):
            terms += self._crossed()
        return terms

    def _crossed(self) -> list[Product]:
        if self._peek() == "1" and self._peek(1) not in ("*", ":"):
            self._take("1")
            return []  # there is always an intercept
        terms = self._interaction()
        while self._take("*"):
            more = self._interaction()
            terms = [*terms, *more, *_products(terms, more)]
        return terms

    def _interaction(self) -> list[Product]:
        terms = self._atom()
        while self._take(":"):
            terms = _products(terms, self._atom())
        return terms

    def _atom(self) -> list[Product]:
        if self._peek() != "(":
            return [(self._variable(),)]
        self._open_bracket()
        terms = self._sum()
        if not terms:
            raise self._fault("A column's name is needed there.")
        self._close_bracket("A closing bracket is needed there.")
        return list(dict.fromkeys(terms))

    def _variable(self) -> Variable:
        if self._peek(1) != "(":
            if self._peek().isdecimal():
                raise self._fault(f"A number is no term. {_QUOTE_IT}")
            return Variable(self._name())
        function = self._peek()
        if function not in _FUNCTIONS:
            advice = (
                f"The functions are {'(), '.join(_FUNCTIONS)}(). For any other, add a column to "
                f"the traits. {_QUOTE_IT}"
            )
            raise self._fault(f"{_INSTEAD.get(function, '')} {advice}".strip())
        self._take(function)
        self._open_bracket()
        argument = self._variable()
        reference = self._reference_level() if function == "relevel" else None
        advice = f"{function}() takes one column."
        if function == "s":
            advice += " For a curve in each group, write s(x) * group."
        self._close_bracket(advice)
        return _applied(function, argument, reference)

    def _reference_level(self) -> str | int:
        """The second argument of relevel(): a number, if it is one and has no quotes."""
        if not self._take(","):
            raise self._fault("Name the level, as in relevel(diagnosis, ref = control).")
        if self._peek() == "ref" and self._peek(1) == "=":
            self._position += 2
        is_number = re.fullmatch(r"[1-9][0-9]{0,8}", self._peek())
        level = self._name("A level")
        return int(level) if is_number else level

    def _name(self, what: str = "A column's name") -> str:
        """The next token without any quotes, which must be a name."""
        token = self._peek()
        is_quoted = len(token) > 2 and token[0] in _QUOTES
        is_bare = bool(_BARE_NAME.match(token)) and token != "."
        if not is_quoted and not is_bare:
            raise self._fault(f"{what} is needed there.")
        self._position += 1
        return token[1:-1] if is_quoted else token

    def _random_term_follows(self) -> bool:
        """Whether a bracket opens here, with a bar directly inside it."""
        depth = 0
        for token in self._tokens[self._position :]:
            if token.text == "(":
                depth += 1
            elif token.text == ")":
                depth -= 1
            if depth < 1:
                return False
            if depth == 1 and token.text in ("|", "||"):
                return True
        return False

    def _peek(self, ahead: int = 0) -> str:
        """A token that is yet to be read, or "" past the end."""
        position = self._position + ahead
        return self._tokens[position].text if position < len(self._tokens) else ""

    def _take(self, token: str) -> bool:
        """Pass over the next token if it is this one, and say whether it was."""
        if self._peek() != token:
            return False
        self._position += 1
        return True

    def _open_bracket(self) -> None:
        if self._depth == _DEEPEST:
            raise self._fault("Its brackets are nested too deeply.")
        self._take("(")
        self._depth += 1

    def _close_bracket(self, advice: str) -> None:
        if not self._take(")"):
            raise self._fault(advice)
        self._depth -= 1

    def _fault(self, advice: str) -> NrrError:
        """The error for the next token, with this advice unless the token has its own."""
        token = self._peek()
        if not token:
            return NrrError(f"The formula {self._text!r} ends too soon. {advice}")
        before = self._text[: self._tokens[self._position].start].strip()
        place = f"after {before!r}" if before else "at its start"
        advice = _ADVICE.get(token, advice)
        return NrrError(f"The formula {self._text!r} cannot have {token!r} {place}. {advice}")


def _applied(function: str, inner: Variable, reference: str | int | None) -> Variable:
    """A variable with one of the `_FUNCTIONS` around it."""
    if function == "s" and not (inner.curve or inner.categorical):
        return replace(inner, curve=True)
    if function in ("within", "between") and inner == Variable(inner.column):
        return replace(inner, part=function)
    if function in ("factor", "relevel") and not (inner.curve or inner.part or inner.reference):
        return replace(inner, categorical=True, reference=reference)
    raise NrrError(
        f"In the formula, {function}() cannot take another function of {inner.column!r}. Those "
        "that go together are s(within(x)), s(between(x)) and relevel(factor(x), ref = level)."
    )


def _products(first: list[Product], second: list[Product]) -> list[Product]:
    """The interaction of each of the first terms with each of the second."""
    terms = list(dict.fromkeys(left + right for left, right in product(first, second)))
    for term in terms:
        pairs = list(combinations(term, 2))
        for left, right in pairs:
            if left.name == right.name:
                raise NrrError(
                    f"The term {written(term)} has {left.name} twice. A curve is s({left.name})."
                )
        if len(term) > 2:
            instead = " + ".join(f"{left} * {right}" for left, right in pairs)
            raise NrrError(
                f"The term {written(term)} joins three variables, and an interaction takes two. "
                f"Write {instead}, or make one column of two categorical ones."
            )
    return terms
