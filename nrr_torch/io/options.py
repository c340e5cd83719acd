"""The choices that a user can make in loading, and how a message names them."""

import codecs
import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import Any, NamedTuple

from nrr_torch.cohort.families import FAMILIES
from nrr_torch.cohort.triangles import ORDERS
from nrr_torch.errors import NrrError, check_choice, listing

_CHOICES = {
    "family": FAMILIES,
    "layout": ("matrix", "labelled", "edges"),
    "vector_order": ORDERS,
    "subject_axis": ("first", "last"),
    "omitted": ("absent", "unobserved"),
    "symmetrize": ("mean", "max", "min", "sum", "lower", "upper", "abs"),
    "decimal": ("point", "comma"),
    "connectivity": ("correlation", "partial correlation"),
    "time_axis": ("rows", "columns"),
    "normalise": ("total", "mean"),
}
_MEANINGS: dict[str, dict[Any, str]] = {
    "omitted": {"absent": "there is no such edge", "unobserved": "it was not measured"},
    "decimal": {"point": "one and a half is written 1.5", "comma": "it is written 1,5"},
    "first_region": {0: "the program that wrote them counts from 0", 1: "it counts from 1"},
}


class ChoiceNeeded(NrrError):
    """The input can be read in more than one way, and an option says which."""


def flag(name: str, value: object = True) -> str:
    """An option as both the command and the library spell it: `--key W (key='W')`.

    A value such as "<name>" is a placeholder, and gives `--key NAME (key=...)`.
    """
    dashed = "--" + name.replace("_", "-")
    if value is True:
        return f"{dashed} ({name}=True)"
    if isinstance(value, str) and value.startswith("<"):
        return f"{dashed} {value.strip('<>').upper()} ({name}=...)"
    return f"{dashed} {shlex.quote(str(value))} ({name}={value!r})"


IF_SERIES = f"For time series, give {flag('connectivity', 'correlation')}."


def pick(name: str, choices: Iterable[object]) -> str:
    """The sentence that lists the files, keys or columns to choose from, with an example."""
    valid = list(choices)
    return f"Choose from {listing(valid, 24)}, as in {flag(name, valid[0])}."


def either(name: str, **cases: str) -> str:
    """The sentence for readings that the data leave open: when each is right, favouring none."""
    meanings = cases.items() or _MEANINGS[name].items()
    choices = [f"{flag(name, value)} if {when}" for value, when in meanings]
    return f"Give {', or '.join(choices)}."


class MissingCode(NamedTuple):
    """A number or a word that the user has declared to stand for a missing value."""

    column: str | None  # None for every column
    code: str


@dataclass(frozen=True)
class Options:
    """The keywords of `load`, checked. They are described there."""

    directed: bool | None = None
    family: str | None = None
    match: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    key: str | None = None
    weight: str | None = None
    layout: str | None = None
    vector_order: str | None = None
    subject_axis: str | None = None
    first_region: int | None = None
    omitted: str | None = None
    id_column: str | None = None
    id_pattern: str | None = None
    repeats: bool = False
    session_column: str | None = None
    by_position: bool = False
    regions_by_position: bool = False
    traits_sheet: str | None = None
    regions_sheet: str | None = None
    shared_labels: bool = False
    transpose: bool = False
    symmetrize: str | None = None
    threshold: float | None = None
    density: float | None = None
    connectivity: str | None = None
    time_axis: str | None = None
    normalise: str | None = None
    keep: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: tuple[MissingCode, ...] = ()
    real: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        if self.first_region not in (None, 0, 1):
            raise NrrError(f"Regions are counted from 0 or 1. {either('first_region')}")
        for name in ("key", "weight", "id_column", "id_pattern", "session_column", "encoding"):
            if not isinstance(getattr(self, name), str | None):
                raise NrrError(f"{flag(name, '<text>')} takes text, not {getattr(self, name)!r}.")
        if self.repeats not in (True, False):
            raise NrrError(
                f"{flag('repeats')} takes no value such as {self.repeats!r}. Name the column of "
                f"subjects with {flag('id_column', '<name>')}."
            )
        self._check_edges()
        self._check_text()

    def _check_edges(self) -> None:
        for name in ("threshold", "density", "keep"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and isfinite(value)):
                raise NrrError(f"{flag(name, '<x>')} takes a finite number, not {value!r}.")
        for name in ("density", "keep"):
            share = getattr(self, name)
            if share is not None and not 0 < share <= 1:
                raise NrrError(
                    f"{name} is the share of pairs to keep, above 0 and at most 1, not {share:g}. "
                    f"For a tenth, give {flag(name, 0.1)}."
                )
        if self.normalise and not self.binarize and self.family not in (None, "continuous"):
            raise NrrError(
                f"Normalised edges are continuous. Leave out {flag('family', self.family)}."
            )
        if self.threshold is not None and self.density is not None:
            raise NrrError(
                f"Give {flag('threshold', '<x>')} or {flag('density', '<x>')}, not both."
            )
        if self.binarize and self.family not in (None, "binary"):
            raise NrrError(
                f"A threshold or a density makes binary edges. Leave it out, or leave out "
                f"{flag('family', self.family)}."
            )
        if self.symmetrize and self.directed:
            raise NrrError(
                f"Give {flag('symmetrize', self.symmetrize)} or {flag('directed')}, not both."
            )

    def _check_text(self) -> None:
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                # Codecs such as base64 are found, but are not for text.
                "a".encode(self.encoding)
            except (LookupError, ValueError) as error:
                raise NrrError(
                    f"There is no encoding {self.encoding!r}. Give one such as "
                    f"{flag('encoding', 'cp1252')}."
                ) from error
        if self.id_pattern is not None:
            try:
                re.compile(self.id_pattern)
            except re.error as error:
                raise NrrError(
                    f"{flag('id_pattern', self.id_pattern)} is not a regular expression: {error}."
                ) from error

    @property
    def binarize(self) -> bool:
        """Whether weights are to become binary edges."""
        return self.threshold is not None or self.density is not None
