"""Numbers and words that stand for a missing trait value, such as -9999, 777 or "refused".

A number is taken for such a code if it is spelt like one, and stands apart from the trait's other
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
# What programs write for no value: Stata's . and .a, SAS's ._, SPSS's #NULL! and Excel's errors.
_MARK = re.compile(r"\.[a-z_]?|\?+|-+|n\.a\.?|#(null!|value!|div/0!|ref!|num!)", re.I)
# What people write. Each may be a level on purpose.
_NON_ANSWER = re.compile(
    r"missing|unknown|unk|n/?[dkr]|refused|declined|(do not|don.?t) know|prefer not.*|no (data"
    r"|answer|response)|not (known|available|applicable|reported|recorded|collected|assessed)",
    re.I,
)


def missing_marks(texts: Iterable[str]) -> set[str]:
    """Those of a column's texts that are a program's mark for no value."""
    distinct = set(texts)
    marks = set(filter(_MARK.fullmatch, distinct))
    if any(text.startswith("+") for text in distinct):
        marks -= {"-", "--"}
    return marks


def find_non_answers(column: pd.Series) -> list[str]:
    """The texts in a column that probably say that there is no value."""
    texts = [cell for cell in column.dropna().astype(object).unique() if isinstance(cell, str)]
    marks = missing_marks(texts)
    return [text for text in texts if text in marks or _NON_ANSWER.fullmatch(text)]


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
    declared_real = set(map(spelt, real))
    below_scale = [code for code in _below_the_scale(values) if spelt(code) not in declared_real]
    return dict.fromkeys(below_scale, False) | _standing_apart(values, cells, declared_real)


def _standing_apart(values: np.ndarray, cells: Any, declared_real: set[str]) -> dict[float, bool]:
    """Those of a column's distinct numbers that lie outside the rest, and whether each lies far."""
    codes = _candidates(values, declared_real)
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


def _below_the_scale(values: np.ndarray) -> list[float]:
    """The negative values, if they are a few codes under a scale that starts at 0 or above.

    Surveys write -1 and -3 so. A score with a sign runs on below zero as it does above.
    """
    negatives = values[values < 0].tolist()
    scale = values[values >= 0]
    if not 1 <= len(negatives) <= 5 or len(scale) < 2 or not all(map(_looks_like_code, negatives)):
        return []
    mirrors_scale = negatives[0] == -scale[-1]
    runs_on_from_zero = negatives == list(range(-len(negatives), 0))
    if mirrors_scale or (runs_on_from_zero and scale[-1] <= 3 * len(negatives)):
        return []
    # Gaps among the negatives mean nothing in a sample so small that the scale has them too.
    has_few_gaps = len(scale) >= 0.75 * min(np.ptp(scale) + 1, 12)
    return negatives if has_few_gaps else []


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
