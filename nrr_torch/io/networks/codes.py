"""A code for a missing value among the edges, as in a wide table that has -9999 throughout."""

import numpy as np

from nrr_torch.cohort.missing import is_far, is_long_code, spelt
from nrr_torch.io.options import flag
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.numbers import Notation

# More values than this that look like codes are ordinary counts.
_MOST_CODES = 8


def blank_codes(stack: np.ndarray, reading: Reading) -> None:
    """Make a declared code unobserved, in place, and warn of a likely one.

    Only a value far outside the other edges counts: 99 fibres are real, whatever 99 is in a trait.
    """
    options = reading.options
    numbers = [Notation().parse(code) for column, code in options.missing if column is None]
    declared = {spelt(number) for number in numbers if number is not None}
    real = {spelt(number) for number in options.real}
    codes, extremes = _outermost_codes(stack, declared)
    if len(extremes) < 2:
        return
    low, high = extremes
    for code in codes:
        is_outside = code < 0 <= low or is_far(code, np.array(extremes))
        if not is_outside or spelt(code) in real:
            continue
        finding = f"Some edges are {spelt(code)}, where the rest run from {low:g} to {high:g}"
        if spelt(code) in declared:
            for network in stack:
                network[network == code] = np.nan
            reading.note(f"{finding}, and were taken as unobserved, as asked.")
        else:
            value = int(code) if code.is_integer() else float(spelt(code))
            reading.note(
                f"{finding}. If that marks an edge that was not observed, give "
                f"{flag('missing', value)}. If it is real, give {flag('real', value)}.",
                warn=True,
            )


def _outermost_codes(stack: np.ndarray, declared: set[str]) -> tuple[list[float], list[float]]:
    """The values at either end that look like codes, and the extremes of the other values."""
    codes: list[float] = []
    while True:
        extremes = _extremes(stack, without=codes)
        more_codes = [
            value for value in extremes if spelt(value) in declared or is_long_code(value)
        ]
        if not more_codes:
            return codes, extremes
        if len(codes) > _MOST_CODES:
            return [], extremes
        codes += more_codes


def _extremes(stack: np.ndarray, without: list[float]) -> list[float]:
    """The least and the greatest value, or the only one, or none."""
    low = high = np.nan
    for network in stack:
        values = network[~np.isin(network, without)] if without else network
        low = np.fmin.reduce(values, axis=None, initial=low)
        high = np.fmax.reduce(values, axis=None, initial=high)
    return [] if np.isnan(low) else sorted({float(low), float(high)})
