"""The two kinds of trait, a number and a level: how each is predicted, and how that is scored.

A linear predictor [..., scans, targets] is the sum of an intercept, the confounds' part and the
network's part. A number has one target, and levels have one each.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Score(NamedTuple):
    """A measure of how good some predictions are."""

    label: str
    # From the trait [scans], the predictions [draws, scans, targets] and how often each scan
    # counts [draws, scans], to [draws].
    of: Callable[[Tensor, Tensor, Tensor], Tensor]
    limits: tuple[float, float]
    sign: int = 1  # -1 if less is better


def _mean(values: Tensor, counts: Tensor) -> Tensor:
    return (values * counts).sum(-1) / counts.sum(-1)


def _centred(values: Tensor, counts: Tensor) -> Tensor:
    return values - _mean(values, counts)[:, None]


def _correlation(observed: Tensor, predicted: Tensor, counts: Tensor) -> Tensor:
    first = _centred(observed, counts)
    second = _centred(predicted[..., 0], counts)
    variances = _mean(first.square(), counts) * _mean(second.square(), counts)
    return _mean(first * second, counts) / variances.sqrt().clamp(min=1e-150)


def _r_squared(observed: Tensor, predicted: Tensor, counts: Tensor) -> Tensor:
    error = _mean((observed - predicted[..., 0]).square(), counts)
    return 1 - error / _mean(_centred(observed, counts).square(), counts)


def _absolute_error(observed: Tensor, predicted: Tensor, counts: Tensor) -> Tensor:
    return _mean((observed - predicted[..., 0]).abs(), counts)


def _auc(observed: Tensor, predicted: Tensor, counts: Tensor) -> Tensor:
    """Each level against the rest, averaged. Ties count half."""
    of_levels = []
    for level, chance in enumerate(predicted.unbind(-1)):
        chance = chance.contiguous()
        ordered, order = chance.sort(1)
        of_rest = (counts * (observed != level)).gather(1, order)
        rest_below = torch.nn.functional.pad(of_rest.cumsum(1), (1, 0))
        beaten = rest_below.gather(1, torch.searchsorted(ordered, chance))
        beaten_or_tied = rest_below.gather(1, torch.searchsorted(ordered, chance, right=True))
        share_beaten = (beaten + beaten_or_tied) / 2 / rest_below[:, -1:]
        of_levels.append(_mean(share_beaten, counts * (observed == level)))
    return torch.stack(of_levels).mean(0)


def _balanced_accuracy(observed: Tensor, predicted: Tensor, counts: Tensor) -> Tensor:
    """The mean of the levels' recalls, by the rule that is best for it.

    That names the level whose probability is highest beside its mean probability. The likeliest
    level would seldom be a rare one.
    """
    named = (predicted / predicted.mean(1, keepdim=True)).argmax(-1)
    levels = range(predicted.shape[-1])
    recalls = [_mean(named == level, counts * (observed == level)) for level in levels]
    return torch.stack(recalls).mean(0)


def _log_score(observed: Tensor, predicted: Tensor, counts: Tensor) -> Tensor:
    of_observed = predicted[:, torch.arange(len(observed)), observed.long()]
    return _mean(of_observed.clamp(min=1e-300).log(), counts)


class Outcome(ABC):
    """One kind of trait."""

    scores: ClassVar[dict[str, Score]]
    headline: ClassVar[str]  # the score by which a network's gain over the confounds is told

    @abstractmethod
    def targets(self, values: Tensor) -> Tensor:
        """What is regressed on the networks, [scans, targets]. It has mean 0."""

    @abstractmethod
    def link(self, linear: Tensor) -> Tensor:
        """The predictions from the linear predictor, of the same shape."""

    @abstractmethod
    def deviance(self, linear: Tensor, values: Tensor) -> Tensor:
        """Twice the negative log likelihood of the trait's `values`, less a constant."""

    @abstractmethod
    def intercept(self, values: Tensor) -> Tensor:
        """The linear predictor [targets] of someone of whom nothing is known."""


@dataclass(frozen=True)
class Number(Outcome):
    """A numeric trait. Its linear predictor is the prediction."""

    headline = "r2"
    scores: ClassVar[dict[str, Score]] = {
        "r": Score("r", _correlation, (-1, 1)),
        "r2": Score("R squared", _r_squared, (-np.inf, 1)),
        "mae": Score("mean absolute error", _absolute_error, (0, np.inf), sign=-1),
    }

    def targets(self, values: Tensor) -> Tensor:
        return (values - values.mean())[:, None]

    def link(self, linear: Tensor) -> Tensor:
        return linear

    def deviance(self, linear: Tensor, values: Tensor) -> Tensor:
        """With the errors' variance at its best value."""
        mean_square = (values - linear[:, 0]).square().mean()
        return len(values) * (mean_square + 1e-12 * values.var()).log()

    def intercept(self, values: Tensor) -> Tensor:
        return values.mean(0, keepdim=True)


@dataclass(frozen=True)
class Levels(Outcome):
    """A categorical trait. Its linear predictor is the levels' log probabilities."""

    names: tuple[str, ...]
    headline = "auc"
    scores: ClassVar[dict[str, Score]] = {
        "auc": Score("AUC", _auc, (0, 1)),
        "balanced_accuracy": Score("balanced accuracy", _balanced_accuracy, (0, 1)),
        "log_score": Score("log score", _log_score, (-np.inf, 0)),
    }

    def _indicators(self, values: Tensor) -> Tensor:
        return torch.nn.functional.one_hot(values.long(), len(self.names)).double()

    def targets(self, values: Tensor) -> Tensor:
        """Each level's indicator over its share, less 1.

        Its expectation is to first order the log of the level's probability over its share.
        """
        indicators = self._indicators(values)
        return indicators / indicators.mean(0) - 1

    def link(self, linear: Tensor) -> Tensor:
        return linear.softmax(-1)

    def deviance(self, linear: Tensor, values: Tensor) -> Tensor:
        return 2 * torch.nn.functional.cross_entropy(linear, values.long(), reduction="sum")

    def intercept(self, values: Tensor) -> Tensor:
        return self._indicators(values).mean(0).log()
