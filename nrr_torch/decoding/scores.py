"""The scores of cross-validated predictions, with their intervals and permutation p-values.

Resampling the finished predictions treats the people as independent. They are not: each helps to
predict the others, so what two people share by chance counts twice, once for each. That doubles the
variance of a score when the network says nothing, and adds less when it says much. So every
resampled score is moved `_WIDENING` times as far from the centre. Without that, 12% of null
cohorts would pass a 5% test.

An interval is for how well the decoder of all these people would predict others. Cross-validation
understates that, since each fold's decoder learned from fewer, and since pooling predictions with
different intercepts lowers r and AUC (Airola et al. 2011). So the interval's better end is moved
`_BETTER_WIDENING` times as far.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.decoding.calibration import Parts
from nrr_torch.decoding.folds import Folds
from nrr_torch.decoding.task import Task
from nrr_torch.design.groups import group_means
from nrr_torch.estimates.algebra import pieces
from nrr_torch.permutation.exchangeability import exchangeability_blocks, permute_groups

RESAMPLES = 999
ADDED = "added"  # the name of the model's scores less those of the confounds alone
_WIDENING = 2**0.5
_BETTER_WIDENING = 2.0
_TIE = 1e-9


def score_table(task: Task, folds: Folds, parts: Mapping[str, Parts], seed: int) -> pd.DataFrame:
    """A row for each method and score. `parts` are each method's, for all the task's scans."""
    rng = np.random.default_rng([seed, *b"scores"])
    counts = _bootstrap_counts(task.group, rng)
    given_confounds = permute_groups(
        task.group.numpy(), _blocks(task, folds, parts), rng, RESAMPLES
    )
    freely = permute_groups(task.group.numpy(), _blocks(task, folds, None), rng, RESAMPLES)

    resampled = {}  # [scores, 1 + resamples]
    p = {}
    for method, (of_confounds, of_network) in parts.items():
        linear = (of_confounds + of_network).expand(len(counts), -1, -1)
        resampled[method] = _scores(task, linear, counts)
        if method == "confounds":
            p[method] = _permutation_p(task, torch.zeros(()), of_confounds, freely)
        else:
            p[method] = _permutation_p(task, of_confounds, of_network, given_confounds)
    if "confounds" in parts:
        resampled[ADDED] = resampled["model"] - resampled["confounds"]
        p[ADDED] = p["model"]

    rows = []
    for method, of_method in resampled.items():
        for number, (name, score) in enumerate(task.outcome.scores.items()):
            limits = (-np.inf, np.inf) if method == ADDED else score.limits
            value, low, high = _interval(of_method[number], score.sign).clamp(*limits).tolist()
            rows.append((method, name, value, low, high, p[method][number]))
    return pd.DataFrame(rows, columns=["method", "score", "value", "low", "high", "p"])


def _scores(task: Task, linear: Tensor, counts: Tensor) -> Tensor:
    """Every score of linear predictors [draws, scans, targets], [scores, draws]."""
    outcome = task.outcome
    by_piece = []
    for piece in pieces(len(linear), linear[0].numel()):
        given = task.trait.values, outcome.link(linear[piece]), counts[piece]
        by_piece.append(torch.stack([score.of(*given) for score in outcome.scores.values()]))
    return torch.cat(by_piece, 1)


def _bootstrap_counts(group: Tensor, rng: np.random.Generator) -> Tensor:
    """How often each scan counts, [1 + resamples, scans]. In the first row, each counts once."""
    groups = int(group.max()) + 1
    drawn = rng.multinomial(groups, np.full(groups, 1 / groups), RESAMPLES)
    return torch.from_numpy(np.vstack([np.ones(groups), drawn]))[:, group]


def _interval(resampled: Tensor, sign: int) -> Tensor:
    """The score, and the ends of its 95% interval. `sign` is -1 if less is better."""
    value = resampled[0]
    spread = resampled[1:] - value
    low, high = spread.nanquantile(torch.tensor([0.025, 0.975], dtype=spread.dtype))
    below = _WIDENING if sign > 0 else _BETTER_WIDENING
    above = _BETTER_WIDENING if sign > 0 else _WIDENING
    return torch.stack([value, value + below * low, value + above * high])


def _blocks(task: Task, folds: Folds, parts: Mapping[str, Parts] | None) -> np.ndarray:
    """Each scan's exchangeability block: within a left-out site, and alike in any confounds."""
    site = folds.of_scan.numpy() * (folds.column is not None)
    if parts is None or not task.confounds:
        return site
    categories = [confound.values.numpy() for confound in task.confounds if confound.levels]
    numbers = [confound.values for confound in task.confounds if not confound.levels]
    # Scans are matched on the numeric confounds, weighted as they predict the trait.
    predicted = torch.zeros(1, len(task), dtype=torch.float64)
    if numbers:
        of_confounds = parts["confounds"].of_confounds.T
        predicted = torch.stack([group_means(row, task.group) for row in of_confounds])
    blocks = exchangeability_blocks([site, *categories], predicted.numpy())
    return blocks * len(folds.names) + site


def _permutation_p(task: Task, kept: Tensor, moved: Tensor, orders: np.ndarray) -> list[float]:
    """Each score's one-sided p-value, if the part that is `moved` has no bearing on the trait."""
    unmoved = np.arange(len(task))
    linear = kept + moved[torch.from_numpy(np.vstack([unmoved, orders]))]
    scores = _scores(task, linear, torch.ones(()).double().expand(linear.shape[:2]))
    signs = torch.tensor([score.sign for score in task.outcome.scores.values()])
    observed, permuted = (scores * signs[:, None]).split([1, len(orders)], 1)
    centre = permuted.mean(1, keepdim=True)
    widened = centre + _WIDENING * (permuted - centre)
    reached = (widened >= observed - _TIE * observed.abs()).sum(1)
    return ((1 + reached.double()) / (1 + len(orders))).tolist()
