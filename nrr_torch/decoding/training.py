"""Training decoders: every step from some scans to calibrated predictions, in order."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from nrr_torch.decoding.adjustment import Adjustment
from nrr_torch.decoding.calibration import Errors, Parts, calibrate
from nrr_torch.decoding.decoder import Decoder
from nrr_torch.decoding.folds import check_trainable, inner_folds
from nrr_torch.decoding.methods import Method
from nrr_torch.decoding.task import Task


def train(
    task: Task, methods: Mapping[str, Method], seed: int, site: Tensor | None = None
) -> dict[str, Decoder]:
    """Each method's decoder, trained on all the task's scans and calibrated by inner folds.

    If a `site` [scans] is given, the calibration is for people from a site that is not among them.
    """
    has_edges = ~task.edges.isnan().all(1)
    if not has_edges.all():
        task = task.subset(has_edges)
        site = None if site is None else site[has_edges]
    check_trainable(task)

    held_out = inner_folds(task, np.random.default_rng([seed, *b"inner"]), site)
    by_fold = [_held_out_parts(task, rows, methods) for rows in held_out]
    values = torch.cat([task.trait.values[rows] for rows in held_out])
    intercept = task.outcome.intercept(task.trait.values)

    adjustment, weights = _learn(task, methods)
    decoders = {}
    for name in methods:
        of_folds = [parts[name] for parts in by_fold]
        parts = Parts(*map(torch.cat, zip(*of_folds, strict=True)))
        calibration = calibrate(task.outcome, parts, values, intercept)
        errors = Errors.of(calibration.rescaled(parts), values)
        decoders[name] = Decoder(task, adjustment, weights[name], calibration, errors)
    return decoders


def _learn(task: Task, methods: Mapping[str, Method]) -> tuple[Adjustment, dict[str, Tensor]]:
    adjustment = Adjustment(task)
    adjusted = adjustment.of_training(task)
    return adjustment, {name: method(adjusted) for name, method in methods.items()}


def _held_out_parts(task: Task, rows: Tensor, methods: Mapping[str, Method]) -> dict[str, Parts]:
    """Each method's uncalibrated predictions of the scans in a mask, from all the other scans."""
    adjustment, weights = _learn(task.subset(~rows), methods)
    held_out = task.subset(rows)
    residuals, of_confounds = adjustment(held_out.edges, held_out.given)
    return {name: Parts(of_confounds, (residuals @ weights[name]).double()) for name in methods}
