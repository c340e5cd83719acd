"""Calibrating a method's predictions on people whom it had not seen.

Its scores of its own training scans are far too good for that.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.decoding.outcomes import Outcome

COVERAGE = 0.95
# The prior sd of the log of each part's scale, which few people then leave near 1.
_LOG_SCALE_SD = 1.0


class Parts(NamedTuple):
    """A method's uncalibrated predictions of the targets, each float64 [scans, targets]."""

    of_confounds: Tensor
    of_network: Tensor


class Calibration(NamedTuple):
    """The linear predictor is intercept + scales[0] * of_confounds + scales[1] * of_network."""

    intercept: Tensor  # [targets]
    scales: Tensor  # [2]

    def rescaled(self, parts: Parts) -> Parts:
        """The two parts of the linear predictor. The confounds' has the intercept."""
        return Parts(
            of_confounds=self.intercept + self.scales[0] * parts.of_confounds,
            of_network=self.scales[1] * parts.of_network,
        )

    def linear(self, parts: Parts) -> Tensor:
        rescaled = self.rescaled(parts)
        return rescaled.of_confounds + rescaled.of_network


def calibrate(outcome: Outcome, parts: Parts, values: Tensor, intercept: Tensor) -> Calibration:
    """The most probable calibration, given held-out scans' `parts` and their trait's `values`.

    The search begins at `intercept`, with both scales at 1. They stay positive: a method that
    does worse than chance has been unlucky, and has not found an effect of the other sign.
    """
    from scipy.optimize import minimize

    step = outcome.targets(values).std(0).nan_to_num(1.0)  # so that the trait's unit is immaterial

    def calibration_at(point: Tensor) -> Calibration:
        return Calibration(intercept + step * point[2:], point[:2].exp())

    @torch.inference_mode(False)
    @torch.enable_grad()
    def loss_and_gradient(where: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(where, requires_grad=True)
        loss = outcome.deviance(calibration_at(point).linear(parts), values)
        loss = loss + (point[:2] / _LOG_SCALE_SD).square().sum() + point[2:].square().sum()
        return loss.item(), torch.autograd.grad(loss, point)[0].numpy()

    start = np.zeros(2 + len(intercept))
    bounds = [(-10, 10)] * len(start)
    best = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds)
    return calibration_at(torch.from_numpy(best.x))


class Errors(NamedTuple):
    """How the predictions of a number err."""

    half_width: Tensor  # of the prediction interval  []
    # A prediction's expectation is these times 1, the trait, and the confounds' part  [3]
    bias: Tensor

    @classmethod
    def of(cls, parts: Parts, values: Tensor) -> "Errors":
        """From held-out scans' rescaled `parts`, and their trait's `values`.

        The interval is the conformal one: a new error is as likely to have any rank among these.
        With under 19 of them it is too narrow.
        """
        predicted = (parts.of_confounds + parts.of_network)[:, 0]
        sizes = (predicted - values).abs()
        rank = min(math.ceil(COVERAGE * (len(sizes) + 1)), len(sizes))
        columns = _bias_columns(parts, values)
        mean = columns.mean(0)
        slopes = torch.linalg.pinv(columns[:, 1:] - mean[1:], rtol=1e-9) @ predicted
        constant = predicted.mean(0, keepdim=True) - mean[1:] @ slopes
        return cls(sizes.kthvalue(rank).values, torch.cat([constant, slopes]))

    def gap(self, parts: Parts, values: Tensor) -> Tensor:
        """Each prediction, less that of the usual person with this trait and these confounds.

        The plain difference from the trait would fall as the trait rises, since predictions regress
        to the mean (Beheshti et al. 2019).
        """
        predicted = (parts.of_confounds + parts.of_network)[:, 0]
        return predicted - _bias_columns(parts, values) @ self.bias


def _bias_columns(parts: Parts, values: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(values), values, parts.of_confounds[:, 0]], 1)
