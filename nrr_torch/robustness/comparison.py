"""How alike two effects are.

Two noisy maps correlate too little, and too much if they share people. With b the least-squares
maps and S their clusters' scores, b_j'b_k - sum_g S_jg'S_kg is unbiased for the true maps' inner
product. The correlation and the slope follow from those three products.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.design.contrasts import Contrast
from nrr_torch.errors import NrrError
from nrr_torch.results.analysis import EDGES, Analysis
from nrr_torch.results.effect_map import EffectMap, flipped_squares, random_signs
from nrr_torch.results.findings import FDR
from nrr_torch.robustness.matching import joint_clusters, matching_pairs

DRAWS = 4000
FLIPS = 999
_TAIL = 0.025
_FEWEST_PAIRS = 3


class Side(NamedTuple):
    """One of the two effects."""

    analysis: Analysis
    contrast: Contrast
    map: EffectMap

    @classmethod
    def of(cls, analysis: Analysis, contrast: Contrast) -> "Side":
        return cls(analysis, contrast, EffectMap.of(analysis.problem, contrast))

    @property
    def numeric_columns(self) -> list[str]:
        """The columns behind its numeric traits. within(age) and between(age) are both of age."""
        column_of = {v.name: v.column for v in self.analysis.problem.settings.parsed.variables}
        return [column_of.get(part.trait.name, part.trait.name) for part in self._numeric_parts]

    @property
    def _numeric_parts(self) -> list[Contrast]:
        return [part for part in (self.contrast, self.contrast.by) if part and not part.levels]

    def steps(self, in_own_units: bool) -> float:
        """How many of its traits' units, or else sds, the contrast spans."""
        sds = [float(part.trait.values.std()) for part in self._numeric_parts]
        return self.contrast.units / (1.0 if in_own_units else math.prod(sds))


class Aligned(NamedTuple):
    """Two effects on the pairs that both have, for one step of their traits. Each is [2, ...]."""

    effects: Tensor  # [2, pairs]
    scores: Tensor  # [2, joint clusters, pairs]
    sd: Tensor  # [2, pairs]
    pairs: Tensor  # their positions among the first's  [pairs]
    steps: tuple[float, float]
    shared: int  # joint clusters that have people of both
    freedom: float


class Comparison(NamedTuple):
    """One row of the table of `compare`, and the maps for its figure."""

    row: dict[str, Any]
    effects: np.ndarray  # [2, pairs]


def compare(first: Side, second: Side) -> Comparison:
    """All that is said of two effects."""
    names = [[column.casefold() for column in side.numeric_columns] for side in (first, second)]
    in_own_units = names[0] == names[1]
    aligned = _aligned(first, second, in_own_units)
    rng = np.random.default_rng([first.analysis.problem.settings.seed, *b"compare"])
    same_scale = first.analysis.problem.family == second.analysis.problem.family

    unit = "one sd of each trait"
    if in_own_units:
        unit = " by ".join(f"one unit of {name}" for name in first.numeric_columns)
    likeness, note = _likeness(aligned, rng)
    row = {
        "first": str(first.contrast),
        "second": str(second.contrast),
        **likeness,
        **_replication(first, aligned, same_scale),
        "p_difference": _difference_p(aligned, rng) if same_scale else np.nan,
        "shared": aligned.shared,
        "unit": unit or "the difference between levels",
        "note": note,
    }
    return Comparison(row, aligned.effects.numpy())


def _aligned(first: Side, second: Side, in_own_units: bool) -> Aligned:
    problems = first.analysis.problem, second.analysis.problem
    in_second = matching_pairs(problems[0].cohort, problems[1].cohort)
    column_of_pair = torch.full((len(in_second),), -1)
    column_of_pair[second.map.pairs] = torch.arange(len(second.map.pairs))
    partners = column_of_pair[in_second[first.map.pairs]]
    in_both = partners >= 0
    if in_both.sum() < _FEWEST_PAIRS:
        raise NrrError(
            f"Only {int(in_both.sum())} pair(s) of regions are observed, and vary, in both fits. "
            "If each was loaded with --keep, keep more."
        )
    columns = in_both.nonzero()[:, 0], partners[in_both]

    joint = joint_clusters(problems[0], first.map.cluster, problems[1], second.map.cluster)
    steps = first.steps(in_own_units), second.steps(in_own_units)
    scores = torch.zeros(2, int(torch.cat(joint).max()) + 1, len(columns[0]))
    effects = torch.empty(2, len(columns[0]))
    sd = torch.empty_like(effects)
    for number, side in enumerate((first, second)):
        errors = side.map.errors
        scores[number].index_add_(0, joint[number], errors.scores[:, columns[number]])
        scores[number] /= steps[number]
        effects[number] = errors.effect[columns[number]] / steps[number]
        sd[number] = side.map.sd[columns[number]]
    return Aligned(
        effects=effects,
        scores=scores,
        sd=sd,
        pairs=first.map.pairs[in_both],
        steps=steps,
        shared=int(torch.isin(joint[0].unique(), joint[1]).sum()),
        freedom=min(first.map.errors.freedom, second.map.errors.freedom),
    )


def _likeness(aligned: Aligned, rng: np.random.Generator) -> tuple[dict[str, float], str]:
    """The correlation and the slope with their intervals, or NaN and the reason."""
    products = _true_products(aligned, rng)
    of_first, of_second, of_both = products[:, 0, 0], products[:, 1, 1], products[:, 0, 1]
    is_weak = [
        _flip_p(effect - effect.mean(), scores - scores.mean(1, keepdim=True), rng) > _TAIL
        for effect, scores in zip(aligned.effects, aligned.scores, strict=True)
    ]
    tiny = np.finfo(float).tiny ** 0.25
    slope = of_both / of_first.clip(tiny)
    correlation = (of_both / np.sqrt(of_first.clip(tiny) * of_second.clip(tiny))).clip(-1, 1)

    def summary(draws: np.ndarray, is_known: bool) -> list[float]:
        values = [draws[0], *np.quantile(draws[1:], [_TAIL, 1 - _TAIL])]
        return values if is_known else [np.nan] * 3

    names = ["correlation", "low", "high", "slope", "slope_low", "slope_high"]
    values = [*summary(correlation, not any(is_weak)), *summary(slope, not is_weak[0])]
    which = " and ".join(
        name for name, weak in zip(("first", "second"), is_weak, strict=True) if weak
    )
    verb = "maps are" if all(is_weak) else "map is"
    note = f"The {which} {verb} too weak to correlate." if which else ""
    return dict(zip(names, values, strict=True)), note


def _true_products(aligned: Aligned, rng: np.random.Generator) -> np.ndarray:
    """The centred true maps' inner products, and then draws of them, [1 + draws, 2, 2].

    A draw gives each cluster's scores a random weight. It multiplies them by the estimates and not
    the true maps, which makes it vary up to twice as much as it should if the maps are weak.
    """
    effects = aligned.effects - aligned.effects.mean(1, keepdim=True)
    scores = aligned.scores - aligned.scores.mean(2, keepdim=True)
    of_noise = (scores.transpose(0, 1) @ scores.permute(1, 2, 0)).double()  # [clusters, 2, 2]
    unbiased = effects.double() @ effects.double().T - of_noise.sum(0)

    with_effects = (scores @ effects.T).transpose(0, 1).double()  # [clusters, 2, 2]
    of_clusters = (with_effects + with_effects.mT).flatten(1).numpy()
    root = np.linalg.qr(of_clusters, mode="r")
    weights = rng.normal(size=(DRAWS, len(root)))
    weights /= np.sqrt(rng.chisquare(aligned.freedom, (DRAWS, 1)) / aligned.freedom)
    errors = np.vstack([np.zeros(4), weights @ root])
    return unbiased.numpy() + errors.reshape(-1, 2, 2)


def _replication(first: Side, aligned: Aligned, same_scale: bool) -> dict[str, float]:
    """How many of the first's findings keep their sign, and how many should if the effect is equal.

    On different scales, "equal" is in each edge's own sds. Shared people make the second estimate
    follow the first one's error, which is allowed for.
    """
    tables = first.analysis.tables
    shape = tables.findings(first.contrast, EDGES, FDR)["shape"]
    found = torch.tensor(shape.isin(["rise", "fall", "higher", "lower"]).to_numpy())[aligned.pairs]
    posterior = tables.effects[first.contrast].edges
    pairs = aligned.pairs[found]
    mean = (posterior.working[pairs] / aligned.steps[0]).float()
    low, high = posterior.working_interval[:, pairs]
    posterior_sd = ((high - low) / (2 * 1.96) / aligned.steps[0]).float()

    estimates = aligned.effects[:, found]
    of_first, of_second = aligned.scores[:, :, found]
    covariance = (of_first * of_second).sum(0)
    carried = covariance / of_first.square().sum(0)
    rescale = 1.0 if same_scale else aligned.sd[1, found] / aligned.sd[0, found]
    expected = rescale * mean + carried * (estimates[0] - mean)
    variance = (of_second.square().sum(0) - carried * covariance).clamp(min=1e-30)
    variance += ((rescale - carried) * posterior_sd).square()
    return {
        "findings": len(pairs),
        "replicated": int((estimates[1] * mean > 0).sum()),
        "expected": float(torch.special.ndtr(expected * mean.sign() / variance.sqrt()).sum()),
    }


def _difference_p(aligned: Aligned, rng: np.random.Generator) -> float:
    """The test that the two maps are equal, with each edge in its own sds."""
    sd = aligned.sd.norm(dim=0)
    difference = (aligned.effects[0] - aligned.effects[1]) / sd
    return _flip_p(difference, (aligned.scores[0] - aligned.scores[1]).div_(sd), rng)


def _flip_p(effect: Tensor, scores: Tensor, rng: np.random.Generator) -> float:
    """The test that a map [pairs] is 0, by flipping the signs of its clusters' scores."""
    flipped = flipped_squares(scores, random_signs(FLIPS, len(scores), rng))
    return (1 + int((flipped >= effect.square().sum()).sum())) / (1 + FLIPS)
