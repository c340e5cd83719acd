"""Widening the intervals of shrunk effects, so that they hold for the rows that have an effect.

A credible interval is right on average over all the rows. Where few have an effect, it says that a
row has none even if the row's own data show one. So each end is moved out to the row's one-sided
confidence bound by least squares, which holds whatever the other rows do. As in Pratt's (1961)
interval, an end only moves away from 0, which leaves every claim of a sign as it was.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.families import Family
from nrr_torch.estimates.t_tests import TTests
from nrr_torch.results.effects import Effects

# Of each one-sided bound. Any effect is then understated about one time in ten at most.
CONFIDENCE = 0.9


def widened(effects: Effects, tests: TTests, contrast: Contrast, family: Family) -> Effects:
    """The effects, with intervals that reach the bounds of their t-`tests` on the working scale."""
    reach = tests.half_width(mass=2 * CONFIDENCE - 1)
    bounds = torch.from_numpy(np.stack([tests.effect - reach, tests.effect + reach]))
    ends = family.bounded(_ends_with_change(bounds, effects, contrast))

    low, high = effects.working_interval.numpy()
    working = _moved_out(low, high, contrast.change(ends))
    _, low, high = effects.interval
    low, high = _moved_out(low, high, contrast.change(family.shown(ends)))
    return replace(
        effects,
        interval=effects.interval._replace(low=low, high=high),
        working_interval=torch.from_numpy(np.stack(working)),
    )


def _ends_with_change(changes: Tensor, effects: Effects, contrast: Contrast) -> Tensor:
    """The nearest working ends [bounds, ends, items] that have these `changes` [bounds, items]."""
    ends = effects.working_ends
    signs = contrast.change(torch.eye(len(ends), dtype=ends.dtype))
    return ends + (changes - effects.working)[:, None] * signs[:, None] / len(ends)


def _moved_out(low: np.ndarray, high: np.ndarray, bounds: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """An interval's ends, given lower and upper `bounds` [2, items]. NaN is no bound."""
    lower, upper = bounds.numpy()
    low = np.where(low <= 0, np.fmin(low, lower), low)
    high = np.where(high >= 0, np.fmax(high, upper), high)
    return low, high
