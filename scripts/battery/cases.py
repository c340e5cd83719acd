"""What a situation is."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

import nrr_torch as nrr


class Case(NamedTuple):
    """One cohort, with what is true of one of its terms."""

    cohort: nrr.Cohort
    options: Mapping[str, Any] = MappingProxyType({"trait": "x"})  # of the fit
    term: str = "x"
    # Each pair's effect on the working scale, in the term's first contrast. None is unknown.
    truth: np.ndarray | float | None = 0.0
    # The truth's standard error, if it is an estimate from people who were left out.
    error: np.ndarray | float = 0.0
    signs_only: bool = False  # the truth's size is unknown
    turns: bool = False  # the pairs whose truth is not 0 rise and then fall


class Situation(NamedTuple):
    make: Callable[[np.random.Generator], Case]
    cases: int
    # Further figures of a finished fit.
    measure: Callable[[nrr.Fit], Mapping[str, float]] | None = None
    whole_length: bool = False  # fitted at the default length, and judged for convergence


def span_of(x: np.ndarray) -> float:
    """An effect is a slope times this."""
    return float(np.diff(np.percentile(x, [10, 90]))[0])


def two_groups(small: int, whole: int) -> np.ndarray:
    """The first subjects are in the level that is set against the reference."""
    return np.where(np.arange(whole) < small, "b", "a")
