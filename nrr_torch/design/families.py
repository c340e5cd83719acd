"""The families of edges: each one's transform, likelihood, scores and wording.

The kernels hold the same likelihoods, fused into their passes over the edges.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from nrr_torch.design import weighted
from nrr_torch.design.scores import Scores, WeightedScores, auc

# `linearised` takes no expected edge nearer to its limits than this.
_EXTREME = 1e-4
# A linear model gives no binary edge a smaller chance than this, of presence or of absence.
_RAREST = 1e-3
# The exponential of this is still finite in float32.
_LARGEST_LOG_COUNT = 80
# Edges are taken to float64 in chunks of about so many values, to save memory.
_CHUNK = 2**22


class Words(NamedTuple):
    """What the report and the traces call things."""

    networks: str  # an adjective
    value: str  # of one edge, for a new subject
    observed: str  # of one edge, averaged over the cohort
    working: str  # the scale on which edges are averaged
    likelihood: str  # a sentence for the Methods
    transform: str = ""  # another, if the edges are transformed
    level_tag: str = "expected"  # the traces' name for an expected edge
    score_tag: str = "mse"  # and for `Family.traced_score`
    null_predictor: str = "mean"  # each pair's own average, as a rival in a validation


class Forecast(NamedTuple):
    """The predictive distribution of some weighted edges: an equal mixture of normals.

    They are on the working scale, unless `floored`. A count is then floor(exp(normal)).
    """

    mean: Tensor  # [components, edges]
    sd: Tensor  # [components, edges]
    floored: bool = False


class Random(Protocol):
    """Random numbers with one more axis, at the front, than is asked for."""

    def normal(self, *shape: int) -> Tensor: ...

    def uniform(self, *shape: int) -> Tensor: ...


@dataclass(frozen=True)
class Family(ABC):
    """One kind of edge. A `precision` is that of a weighted edge's noise, and else None."""

    name: ClassVar[str]  # as in `cohort.family`
    words: ClassVar[Words]
    scores: ClassVar[type[Scores] | type[WeightedScores]]  # of held-out edges
    weighted: ClassVar[bool] = False  # there is normal noise about the linear predictor
    counted: ClassVar[bool] = False  # an edge is floor(exp(predictor + noise)), so is skewed
    standardised: ClassVar[bool] = False  # the kernels see edges centred, in a unit of their own
    has_absent_edges: ClassVar[bool] = True  # 0 means no edge, so that graph measures apply
    fisher: ClassVar[bool] = False
    logged: ClassVar[bool] = False  # the working scale is a logarithm, so effects are ratios
    limits: ClassVar[tuple[float, float] | None] = None  # of a mean edge, for a figure's axis
    decimals: ClassVar[int | None] = 3  # None: as the cohort's spread needs

    def working(self, values: Tensor) -> Tensor:
        """Edges on the working scale, on which means are taken, from the user's."""
        return values

    def shown(self, working: Tensor) -> Tensor:
        """Working values on the user's scale.

        Average draws before this: one wild draw would own a mean count.
        """
        return working

    def bounded(self, working: Tensor) -> Tensor:
        """Means from a linear model, within the range that the family's can have."""
        return working

    def nearest(self, working: Tensor) -> Tensor:
        """The nearest working values that an edge can have."""
        return working

    def matched(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and sd of a normal whose `nearest` values have about these."""
        return mean, sd

    def encoded(self, edges: Tensor) -> Tensor:
        """Edges in the type that `Kernels.observe` takes, from floats with NaN for unobserved."""
        return edges.to(torch.float32)

    @abstractmethod
    def pair_levels(self, encoded: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each pair's predictor by itself, and any variance about it, from [pairs, subjects]."""

    @abstractmethod
    def mean(self, predictor: Tensor, variance: Tensor | None) -> Tensor:
        """The expected edge, as `Kernels.score` sums it. `variance` is that of any noise."""

    @abstractmethod
    def draw(self, predictor: Tensor, precision: Tensor | None, rng: Random) -> Tensor:
        """Random edges, as floats in the kernels' unit. `predictor` is overwritten."""

    def linearised(self, working: Tensor) -> Tensor:
        """Expected edges on a scale that is close to linear in the predictor."""
        return working

    @abstractmethod
    def traced_score(self, predicted: Tensor, truth: Tensor) -> Tensor:
        """Each chain's score of held-out edges, from working values [chains, edges] and [edges]."""


class Binary(Family):
    """Edges that are present or absent. The predictor is the log-odds."""

    name = "binary"
    scores = Scores
    limits = (0, 1)
    words = Words(
        networks="binary",
        value="probability",
        observed="Share of subjects with the edge",
        working="probability",
        likelihood="The linear predictor was each edge's log-odds.",
        level_tag="probability",
        score_tag="auc",
        null_predictor="frequency",
    )

    def bounded(self, working: Tensor) -> Tensor:
        return working.clamp(_RAREST, 1 - _RAREST)

    def nearest(self, working: Tensor) -> Tensor:
        return working.clamp(0, 1).round()

    def matched(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """A normal of the same sd that passes 0.5 with the probability `mean`."""
        return 0.5 + sd * torch.special.ndtri(self.bounded(mean)), sd

    def encoded(self, edges: Tensor) -> Tensor:
        """1 for a present edge, -1 for an absent one, and 0 for one not observed, as int8."""
        return (edges == 1).to(torch.int8) - (edges == 0).to(torch.int8)

    def pair_levels(self, encoded: Tensor) -> tuple[Tensor, None]:
        """Each pair's empirical log-odds, with a half added to both counts."""
        present = (encoded == 1).sum(1)
        absent = (encoded == -1).sum(1)
        return ((present.double() + 0.5) / (absent + 0.5)).log(), None

    def mean(self, predictor: Tensor, variance: Tensor | None) -> Tensor:
        return predictor.sigmoid()

    def draw(self, predictor: Tensor, precision: Tensor | None, rng: Random) -> Tensor:
        uniform = rng.uniform(*predictor.shape[1:])
        return uniform.lt_(predictor.sigmoid_())

    def linearised(self, working: Tensor) -> Tensor:
        """The probit of the probability."""
        return torch.special.ndtri(working.clamp(_EXTREME, 1 - _EXTREME))

    def traced_score(self, predicted: Tensor, truth: Tensor) -> Tensor:
        return torch.tensor([auc(of_chain, truth) for of_chain in predicted])


class Weighted(Family):
    """Edges that follow from the predictor plus normal noise."""

    scores = WeightedScores
    weighted = True

    def _rough_predictor(self, encoded: Tensor) -> Tensor:
        """The predictor plus noise that would give about these edges."""
        return encoded

    def pair_levels(self, encoded: Tensor) -> tuple[Tensor, Tensor]:
        """Each pair's mean and variance. A pair that nobody has gets the others' mean, and 0."""
        means = []
        variances = []
        for chunk in encoded.split(max(1, _CHUNK // encoded.shape[1])):
            values = self._rough_predictor(chunk.double())
            chunk_mean = values.nanmean(1)
            means.append(chunk_mean)
            variances.append((values - chunk_mean[:, None]).square().nanmean(1))
        mean = torch.cat(means)
        variance = torch.cat(variances)
        return mean.where(~mean.isnan(), mean.nanmean()), variance.nan_to_num()

    def draw(self, predictor: Tensor, precision: Tensor | None, rng: Random) -> Tensor:
        assert precision is not None
        noise = rng.normal(*predictor.shape[1:])
        return predictor.addcmul_(noise, precision.rsqrt())

    def traced_score(self, predicted: Tensor, truth: Tensor) -> Tensor:
        return (predicted - truth).square().mean(1)

    def errors(self, working: Tensor, truth: Tensor) -> Tensor:
        """Predictions' errors, on the scale on which they are scored. `truth` is on the user's."""
        return self.shown(working) - truth

    @abstractmethod
    def judge(
        self, forecast: Forecast, truth: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """The log densities [components, edges] and probability integral transforms [edges].

        The densities are of the `truth` on the user's scale, so that fits on other scales compare.
        """


class Continuous(Weighted):
    """Edges that are the predictor plus normal noise."""

    name = "continuous"
    standardised = True
    has_absent_edges = False
    decimals: ClassVar[int | None] = None
    words = Words(
        networks="weighted",
        value="weight",
        observed="Mean weight",
        working="weight",
        likelihood="Each edge was normal about its linear predictor, with its own noise level.",
    )

    def mean(self, predictor: Tensor, variance: Tensor | None) -> Tensor:
        return predictor

    def judge(
        self, forecast: Forecast, truth: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        values = self.working(truth)
        log_density = weighted.log_chance(values, forecast.mean, forecast.sd**-2, counted=False)
        chance_below = weighted.upper_tail((forecast.mean - values) / forecast.sd)
        return log_density, chance_below.mean(0)


class Correlation(Continuous):
    """Continuous edges that are fitted as Fisher's z."""

    fisher = True
    decimals = 3
    words = Continuous.words._replace(
        value="correlation",
        observed="Mean correlation",
        working="Fisher's z",
        transform="Correlations were first taken to Fisher's z.",
    )

    def working(self, values: Tensor) -> Tensor:
        return values.atanh()

    def shown(self, working: Tensor) -> Tensor:
        return working.tanh()

    def judge(
        self, forecast: Forecast, truth: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        log_density_of_z, transformed = super().judge(forecast, truth, rng)
        # The Jacobian is dz / dr = 1 / (1 - r^2).
        return log_density_of_z - (1 - truth.square()).log(), transformed


@dataclass(frozen=True)
class LogWeight(Continuous):
    """Continuous edges that are fitted as log(1 + weight / unit), as fractional counts are."""

    unit: float = 1.0
    logged: ClassVar[bool] = True

    @property
    def words(self) -> Words:  # type: ignore[override]
        scale = "log(1 + weight)" if self.unit == 1 else f"log(1 + weight / {self.unit:g})"
        return Continuous.words._replace(
            value="typical weight",
            observed="Typical weight",
            working="log weight",
            transform=f"Weights were first taken to {scale}.",
        )

    @property
    def decimals(self) -> int:  # type: ignore[override]
        return max(0, 2 - round(math.log10(self.unit)))

    def working(self, values: Tensor) -> Tensor:
        return (values / self.unit).log1p()

    def shown(self, working: Tensor) -> Tensor:
        return self.unit * working.expm1()

    def bounded(self, working: Tensor) -> Tensor:
        return working.clamp(min=0)

    def errors(self, working: Tensor, truth: Tensor) -> Tensor:
        return working - self.working(truth)

    def judge(
        self, forecast: Forecast, truth: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        log_density_of_log, transformed = super().judge(forecast, truth, rng)
        # The Jacobian is 1 / (unit + weight).
        return log_density_of_log - (self.unit + truth).log(), transformed


class Count(Weighted):
    """Edges that are floor(exp(predictor + normal noise)), and are averaged as log(1 + count)."""

    name = "count"
    counted = True
    logged = True
    decimals = 2
    words = Words(
        networks="count-valued",
        value="typical count",
        observed="Typical count",
        working="log(1 + count)",
        likelihood=(
            "Each count was the whole part of a log-normal variable, with its own noise level."
        ),
        transform="Counts were averaged as log(1 + count).",
    )

    def working(self, values: Tensor) -> Tensor:
        return values.log1p()

    def shown(self, working: Tensor) -> Tensor:
        return working.expm1()

    def bounded(self, working: Tensor) -> Tensor:
        return working.clamp(min=0)

    def nearest(self, working: Tensor) -> Tensor:
        return working.clamp(0, _LARGEST_LOG_COUNT).expm1().round().log1p()

    def matched(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        return weighted.uncensored(mean, sd)

    def _rough_predictor(self, encoded: Tensor) -> Tensor:
        return (encoded + 0.5).log()

    def mean(self, predictor: Tensor, variance: Tensor | None) -> Tensor:
        assert variance is not None
        return weighted.mean_log_count(predictor, variance)

    def draw(self, predictor: Tensor, precision: Tensor | None, rng: Random) -> Tensor:
        noisy = super().draw(predictor, precision, rng)
        return noisy.clamp_(max=_LARGEST_LOG_COUNT).exp_().floor_()

    def linearised(self, working: Tensor) -> Tensor:
        """The log of the typical count, log(exp(w) - 1), as w + log(1 - exp(-w))."""
        return working + (-working.clamp(min=_EXTREME)).expm1().neg().log()

    def errors(self, working: Tensor, truth: Tensor) -> Tensor:
        return working - self.working(truth)

    def judge(
        self, forecast: Forecast, truth: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """A count takes up an interval of the normal, and its transform is drawn evenly from it."""
        if forecast.floored:
            lower = truth.log()
            upper = truth.log1p()
        else:
            # A normal for log(1 + count) is rounded to the nearest count.
            lower = (truth + 0.5).log().where(truth > 0, -math.inf)
            upper = (truth + 1.5).log()
        lower_z = (lower - forecast.mean) / forecast.sd
        upper_z = (upper - forecast.mean) / forecast.sd
        chance_of_fewer = weighted.upper_tail(-lower_z).mean(0)
        chance_of_at_most = weighted.upper_tail(-upper_z).mean(0)
        uniform = torch.from_numpy(rng.random(len(truth)))
        transformed = chance_of_fewer.lerp(chance_of_at_most, uniform)
        return weighted.log_between(lower_z, upper_z), transformed


FAMILIES = (Binary(), Count(), Continuous(), Correlation())


def find_family(name: str, fisher: bool = False, log_unit: float | None = None) -> Family:
    """The family that a `cohort.family` names, with Fisher's z, a log scale or neither."""
    if log_unit:
        return LogWeight(log_unit)
    by_options = {(family.name, family.fisher): family for family in FAMILIES}
    return by_options[name, fisher]
