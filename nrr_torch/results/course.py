"""The course of a curve: where it surely rises and falls, and where it is highest and lowest."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.averages import Averages
from nrr_torch.design.contrasts import Contrast
from nrr_torch.estimates.algebra import HOST
from nrr_torch.results.posterior import Posterior
from nrr_torch.results.prediction import MASS

COLUMNS = [
    "rises_from",
    "rises_to",
    "falls_from",
    "falls_to",
    "peak",
    "peak_low",
    "peak_high",
    "trough",
    "trough_low",
    "trough_high",
]
# A curve is read at so many values of the trait, in about so many of its draws.
_POINTS = 21
_DRAWS = 300


class WantedRows(NamedTuple):
    """The rows of one level's table that are to have a course."""

    averages: Averages | None  # from the edges to the level's rows. None for the edges themselves
    mask: np.ndarray  # bool  [rows]


def courses(
    posterior: Posterior, contrast: Contrast, levels: Sequence[WantedRows]
) -> list[pd.DataFrame]:
    """A table of the COLUMNS for each level. It is NaN in the rows that are not wanted."""
    device = posterior.problem.device
    points = _grid(contrast.trait.values)
    level_courses = [Course(points, int(level.mask.sum()), device) for level in levels]
    active = [
        (level.averages, torch.from_numpy(np.flatnonzero(level.mask)).to(device), course)
        for level, course in zip(levels, level_courses, strict=True)
        if level.mask.any()
    ]
    if active:
        knots, spline = _interpolation(points)
        given = replace(contrast, points=knots).given()
        every = max(1, posterior.total_draws // _DRAWS)
        spline = spline.to(device)
        for expected in posterior.curves(given, every=every, device=device):
            of_edges = contrast.curve(expected)  # [draws, knots, pairs]
            for averages, wanted, course in active:
                of_rows = of_edges if averages is None else averages(of_edges)
                course.add(spline @ of_rows.index_select(2, wanted))

    tables = []
    for level, course in zip(levels, level_courses, strict=True):
        values = np.full((len(level.mask), len(COLUMNS)), np.nan)
        if level.mask.any():
            values[level.mask] = course.result()
        tables.append(pd.DataFrame(values, columns=COLUMNS))
    return tables


def _grid(trait: Tensor) -> Tensor:
    """The values of a trait at which its curves are read.

    They lie midway between even steps and quantiles, so that a skewed trait is resolved throughout.
    """
    distinct = trait.unique()
    if len(distinct) <= _POINTS:
        return distinct
    shares = torch.linspace(0, 1, _POINTS, dtype=trait.dtype)
    even_steps = distinct[0].lerp(distinct[-1], shares)
    return (trait.quantile(shares) + even_steps) / 2


def _interpolation(points: Tensor) -> tuple[Tensor, Tensor]:
    """The knots at which to work out a curve, and the matrix [points, knots] that gives the rest.

    A latent model's expected edge is a numerical integral, so on a full grid every other point
    comes from a cubic spline.
    """
    from scipy.interpolate import CubicSpline

    if len(points) < _POINTS:
        return points, torch.eye(len(points))
    knots = points[::2]
    spline = CubicSpline(knots.numpy(), torch.eye(len(knots)).numpy())
    return knots, torch.from_numpy(spline(points.numpy())).float()


class Course:
    """Counts in how many draws some curves rise or fall at each step, and peak at each point."""

    def __init__(self, points: Tensor, rows: int, device: torch.device = HOST) -> None:
        self._points = points.numpy()
        self._draws = 0
        steps = len(points) - 1
        self._total_change = torch.zeros(steps, rows, device=device)
        self._rising = torch.zeros(steps, rows, device=device)
        self._falling = torch.zeros(steps, rows, device=device)
        self._highest = torch.zeros(len(points), rows, device=device)
        self._lowest = torch.zeros(len(points), rows, device=device)

    def add(self, curves: Tensor) -> None:
        """Take some draws, [draws, points, rows]."""
        steps = curves.diff(dim=1)
        self._total_change += steps.sum(0)
        self._rising += (steps > 0).sum(0, dtype=torch.int16)
        self._falling += (steps < 0).sum(0, dtype=torch.int16)
        self._highest += (curves == curves.amax(1, keepdim=True)).sum(0, dtype=torch.int16)
        self._lowest += (curves == curves.amin(1, keepdim=True)).sum(0, dtype=torch.int16)
        self._draws += len(curves)

    def result(self) -> np.ndarray:
        """The COLUMNS of each row, [rows, columns]."""
        columns = [
            *self._sure_range(self._rising.cpu()),
            *self._sure_range(self._falling.cpu()),
            *self._position(self._highest.cpu()),
            *self._position(self._lowest.cpu()),
        ]
        return np.stack(columns, 1)

    def _sure_range(self, counts: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Where each curve surely goes one way, from the `counts` [steps, rows] of draws that do.

        Of the unbroken runs of sure steps, it is the one that changes most. NaN if there is none.
        """
        is_sure = counts.numpy() >= self._draws * (1 + MASS) / 2
        step_sizes = self._total_change.abs().cpu().numpy()
        rows = counts.shape[1]
        run_start = np.zeros(rows)
        run_size = np.zeros(rows)
        best_start = np.full(rows, np.nan)
        best_stop = np.full(rows, np.nan)
        best_size = np.zeros(rows)
        for step, (left, right) in enumerate(pairwise(self._points)):
            run_start = np.where(run_size > 0, run_start, left)
            run_size = (run_size + step_sizes[step]) * is_sure[step]
            is_best = run_size > best_size
            best_start = np.where(is_best, run_start, best_start)
            best_stop = np.where(is_best, right, best_stop)
            best_size = np.maximum(best_size, run_size)
        return best_start, best_stop

    def _position(self, counts: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The median, low and high of an extreme's position, from its `counts` [points, rows].

        An inner point stands for all the values that are nearest to it.
        """
        points = self._points
        borders = np.r_[points[0], (points[1:] + points[:-1]) / 2, points[-1]]
        shares = (counts / counts.sum(0)).double().numpy()
        cumulative = shares.cumsum(0)
        low = (cumulative < (1 - MASS) / 2).sum(0)
        middle = (cumulative < 0.5).sum(0)
        high = (cumulative < (1 + MASS) / 2).sum(0)

        rows = np.arange(counts.shape[1])
        share_above_median = (cumulative[middle, rows] - 0.5) / shares[middle, rows]
        interpolated = borders[middle + 1] - share_above_median * np.diff(borders)[middle]
        at_an_end = (middle == 0) | (middle == len(points) - 1)
        median = np.where(at_an_end, points[middle], interpolated)
        return median, borders[low], borders[high + 1]
