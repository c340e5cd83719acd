"""Numbers that stand for a missing trait value, such as -9999 or 777.

A value is taken for such a code if it is spelt like one, and stands apart from the trait's other
values. Below, `rest` is those other values, distinct and sorted.
"""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nrr_torch.errors import NrrError

_CODE = re.compile(
    r"-?((\d)\2{2,}|77|88|9+[6-9]|99+[05]|9+\.99+|99+\.9|888\.8)"  # runs of one digit, or nearly
    r"|-(\d|11|55|66|10+|121|818)"  # small or round negative numbers, and the UK Biobank's own
    r"|-32768|32767|65535|-?214748364[78]"  # the ends of integer types
)
# Such as a change of -100%. These are warned of, and never refused.
_OFTEN_REAL = (9, -10, -100)
# The answers to a question: yes, no, and 9 for "don't know".
_YES_NO_UNKNOWN = ({0, 1, 9}, {1, 2, 9})


def as_numbers(given: Any, keyword: str) -> tuple[float, ...]:
    """One number or several, as a keyword takes them."""
    if given is None:
        return ()
    several = isinstance(given, Iterable) and not isinstance(given, str)
    try:
        return tuple(float(value) for value in (given if several else [given]))
    except (TypeError, ValueError):
        raise NrrError(f"{keyword} takes numbers, such as [999], not {given!r}.") from None


def spelt(code: float) -> str:
    """A code as a table has it."""
    return f"{code:.0f}" if float(code).is_integer() else f"{code:.7g}"


def _looks_like_code(value: float) -> bool:
    return bool(_CODE.fullmatch(spelt(value)))


def is_long_code(value: float) -> bool:
    """Whether a value looks like a code, and is too large to be a small count or a contrast."""
    return abs(value) >= 99 and _looks_like_code(value)


def find_codes(column: pd.Series, real: Iterable[float] = ()) -> dict[float, bool]:
    """The values that look like codes and lie outside the rest, and whether each lies far outside.

    `real` are values that the user has said are not codes.
    """
    if column.dtype.kind in "bmMc":  # booleans, times and complex numbers
        return {}
    cells = column.dropna().astype(object).unique()
    numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float)
    values = np.unique(numbers[np.isfinite(numbers)])
    codes = _candidates(values, declared_real=set(map(spelt, real)))
    rest = np.setdiff1d(values, codes)
    if not len(rest):
        has_text = any(not isinstance(cell, Real) for cell in cells)
        among_words = has_text and len(values) < len(cells)
        return {code: False for code in codes if among_words and is_long_code(code)}

    # A value such as 88 or 99 that lies among the others is one of them, and widens their range.
    while True:
        ordinary = [code for code in codes if not _stands_apart(code, rest)]
        if not ordinary:
            break
        rest = np.union1d(rest, ordinary)
        codes = [code for code in codes if code not in ordinary]

    # On a scale that reaches below zero and starts near it, -7, -8 and -9 may be scores.
    has_negatives = rest[0] < 0 or any(-7 < code < 0 for code in codes)
    signed_score = has_negatives and rest[0] < 10
    return {code: is_far(code, rest) and not (signed_score and -9 <= code <= -7) for code in codes}


def _candidates(values: np.ndarray, declared_real: set[str]) -> list[float]:
    """Those of a column's distinct values that may be codes, wherever they lie."""
    codes = [
        value
        for value in values.tolist()
        if _looks_like_code(value) and spelt(value) not in declared_real
    ]
    # Several negative digits are a score with a sign, unless they are the customary three codes.
    negative_digits = [code for code in codes if -9 <= code < 0]
    if len(negative_digits) > 2 and not {-9, -8, -7} <= set(codes):
        codes = [code for code in codes if code not in negative_digits]
    others = set(np.setdiff1d(values, codes))
    if others in _YES_NO_UNKNOWN and "9" not in declared_real:
        codes = [9.0, *codes]
    return codes


def _gap(code: float, rest: np.ndarray) -> float:
    """How far a code lies beyond the range of the rest: 0 if it is within it."""
    return max(rest[0] - code, code - rest[-1], 0)


def _stands_apart(code: float, rest: np.ndarray) -> bool:
    """Whether a code lies far enough from the rest to be worth a warning."""
    gap = _gap(code, rest)
    span = np.ptp(rest)
    if code in _OFTEN_REAL:
        return len(rest) > 1 and gap > 2 * span
    if code > 0 or rest[0] < 0:
        return gap > span and (abs(code) > 9 or len(rest) > 2)
    # From here on, the code is negative and the rest are not.
    if code < -6:
        return gap > span or code < -9 or (len(rest) > 2 and gap > span / 4)
    # -1 and 1, or -1, 0 and 1, are contrasts.
    if len(rest) <= 2:
        return False
    usual_step = np.median(np.diff(rest))
    return gap > max(span / 4, 3 * usual_step)


def is_far(code: float, rest: np.ndarray) -> bool:
    """Whether a code lies far outside the other values, which are sorted.

    Narrow on purpose: an age of 88 among young adults may be real.
    """
    gap = _gap(code, rest)
    span = np.ptp(rest)
    if code in _OFTEN_REAL or len(rest) < _fewest_to_judge(code):
        return False
    if -9 <= code < 0:
        below_a_high_scale = gap > span and rest[0] >= 10
        return bool(below_a_high_scale or (code <= -7 and gap > 2 * span))
    if code < 0 <= rest[0]:
        return bool(gap > span)
    magnitudes = np.abs(rest)
    factor = 7 if abs(code) < 100 else 2
    much_larger = abs(code) >= factor * magnitudes.max()
    much_smaller = 10 * abs(code) <= magnitudes.min()
    return bool(gap > 2 * span and (much_larger or much_smaller))


def _fewest_to_judge(code: float) -> int:
    """How many other values must show the trait's range: the smaller the code, the more."""
    if abs(code) < 7:
        return 5
    return 2 if abs(code) < 99 else 1
