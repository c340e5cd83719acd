"""How far a network lies from those that the fit expects of its subject's traits.

Each subject is set against networks drawn from the posterior predictive distribution, with the
same traits and the same observed edges. The shared terms differ from one to the next, so their
uncertainty counts as ordinary variation. That trusts the model's tails, and real people's may be
heavier. So a subject must stand out from the fitted cohort too, which is scored the same way.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.pairs import pair_ends
from nrr_torch.kernels.reference import TorchStream
from nrr_torch.results.posterior import Posterior

# The distance over all edges, that of the furthest region, and that along the traits' effects.
ASPECTS = ("edges", "regions", "traits")
# There are two samples of simulated networks, from alternate draws. One gives every edge's mean
# and sd, and the other the scores of ordinary subjects.
_MOMENTS_SAMPLE = 0
_SCORES_SAMPLE = 1
# Each sample has so many draws, with so many networks from each.
_DRAWS = 100
_NETWORKS_PER_DRAW = 5
# Matrix entries that are simulated at once.
_AT_ONCE = 2**22
_MOST_FITTED_SUBJECTS = 199
# Added to each edge's variance, as a share of the mean variance. One rare edge would otherwise
# outweigh all the others.
_VARIANCE_FLOOR = 0.2


class Unusual(NamedTuple):
    """One subject's scores, each in sds of the same score among ordinary subjects."""

    score: float  # the largest of the aspects
    p: float
    aspects: Tensor  # the ASPECTS  [3]
    regions: Tensor  # each region's edges, above or below what is expected  [regions]


class Reference:
    """The ordinary subjects of a fit, with whom a new subject is compared."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        problem = posterior.problem
        self._problem = problem
        self._pair_ends = pair_ends(problem.layout.regions, "cpu", problem.layout.directed)

        # A run with too few draws has each of them used more than once.
        self._draws = posterior.thinned(2 * _DRAWS)
        available = min(2 * _DRAWS, posterior.total_draws)
        self._draw_numbers = torch.arange(2 * _DRAWS) * available // (2 * _DRAWS)

        functions = problem.design.functions
        self._centred_functions = (functions - functions.mean(1, keepdim=True)).float()
        self._centred_edges = posterior.fitted - posterior.fitted.mean(0)  # [subjects, pairs]
        # How the edges go with each function of the traits.  [functions, pairs]
        self._slopes = self._centred_functions @ self._centred_edges

    def judge(self, edges: Tensor, given: Mapping[str, Tensor]) -> Unusual:
        """How unusual one subject is, from their traits and their working edges [pairs].

        The p-value is the larger of those against the model and against the fitted subjects.
        """
        unusual = self._against_model(edges, given, self._slopes)
        as_high = int((self._fitted_scores >= unusual.score).sum())
        p_in_cohort = (1 + as_high) / (1 + len(self._fitted_scores))
        return unusual._replace(p=p_in_cohort) if p_in_cohort > unusual.p else unusual

    @cached_property
    def _fitted_scores(self) -> Tensor:
        """The scores of an even spread of the fitted subjects."""
        traits = self._problem.design.by_name
        edges = self._problem.working_edges
        count = min(len(edges), _MOST_FITTED_SUBJECTS)
        scores = []
        for subject in torch.arange(count) * len(edges) // count:
            given = {name: trait.values[subject] for name, trait in traits.items()}
            # Slopes that were estimated from a subject point towards that subject.
            subject_part = self._centred_functions[:, subject, None] * self._centred_edges[subject]
            unusual = self._against_model(edges[subject], given, self._slopes - subject_part)
            scores.append(unusual.score)
        return torch.tensor([score for score in scores if not math.isnan(score)])

    def _against_model(self, edges: Tensor, given: Mapping[str, Tensor], slopes: Tensor) -> Unusual:
        """How unusual a subject is among simulated ones with the same traits and observed edges."""
        seen = ~edges.isnan()
        regions = self._problem.layout.regions
        if not seen.any():
            return Unusual(
                score=torch.nan,
                p=torch.nan,
                aspects=edges.new_full((len(ASPECTS),), torch.nan),
                regions=edges.new_full((regions,), torch.nan),
            )
        mean, sd = self._edge_moments(given)

        def deviations(networks: Tensor) -> Tensor:
            """Each one's distance, sum at each region, and sum along each slope, side by side."""
            residuals = ((networks - mean) / sd).where(seen, 0)
            distance = residuals.square().sum(1, keepdim=True).sqrt()
            region_sums = residuals.new_zeros(len(networks), regions)
            for end in self._pair_ends:
                region_sums.index_add_(1, end, residuals)
            return torch.cat([distance, region_sums, (residuals / sd) @ slopes.T], 1)

        # From here on, the subject is the first row and the simulated networks are the rest.
        simulated = map(deviations, self._simulate(given, _SCORES_SAMPLE))
        rows = _standardised(torch.cat([deviations(edges[None]), *simulated]))
        distance, by_region, by_slope = rows.split([1, regions, len(slopes)], 1)
        furthest_region = by_region.abs().nan_to_num().amax(1)
        furthest_slope = by_slope.abs().nan_to_num().amax(1)
        aspects = _standardised(torch.stack([distance[:, 0], furthest_region, furthest_slope], 1))
        scores = aspects.nan_to_num(-torch.inf).amax(1)
        p = float((scores >= scores[0]).double().mean())
        return Unusual(score=float(scores[0]), p=p, aspects=aspects[0], regions=by_region[0])

    def _edge_moments(self, given: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Each edge's predictive mean and sd for these traits, [pairs]."""
        pairs = self._centred_edges.shape[1]
        total = torch.zeros(pairs, dtype=torch.float64)
        total_of_squares = torch.zeros(pairs, dtype=torch.float64)
        for networks in map(Tensor.double, self._simulate(given, _MOMENTS_SAMPLE)):
            total += networks.sum(0)
            total_of_squares += networks.square().sum(0)
        count = _DRAWS * _NETWORKS_PER_DRAW
        mean = total / count
        variance = (total_of_squares / count - mean.square()).clamp(min=0)
        sd = (variance + _VARIANCE_FLOOR * variance.mean()).sqrt()
        return mean.float(), sd.float().clamp(min=1e-12)

    def _simulate(self, given: Mapping[str, Tensor], sample: int) -> Iterator[Tensor]:
        """One sample's networks for these traits, in batches [networks, pairs], working scale."""
        problem = self._problem
        draws_at_once = max(1, _AT_ONCE // (_NETWORKS_PER_DRAW * problem.layout.nodes**2))
        if len(given) < len(problem.design.by_name):
            # A batch's draws share their subjects' traits, of which there must be a fair sample.
            draws_at_once = min(draws_at_once, 4)
        batches = self._draw_numbers[sample::2].split(draws_at_once)
        functions = self._functions_at(given, len(batches))
        for number, batch in enumerate(batches):
            rng = TorchStream(sample, range(len(batch)), number, torch.device("cpu"))
            draws = {name: values[batch] for name, values in self._draws.items()}
            yield self.posterior.predictive.simulate(draws, functions[number], rng).flatten(0, 1)

    def _functions_at(self, given: Mapping[str, Tensor], batches: int) -> tuple[Tensor, ...]:
        """For each batch, the design [functions, subjects] of some subjects with these traits.

        Traits that are not given are those of fitted subjects, drawn at random.
        """
        design = self._problem.design
        count = batches * _NETWORKS_PER_DRAW
        generator = torch.Generator().manual_seed(0)
        subjects = torch.randint(len(self._problem.cohort), (count,), generator=generator)
        traits = {
            name: given[name].expand(count) if name in given else trait.values[subjects]
            for name, trait in design.by_name.items()
        }
        return design.at(traits).mean.T.split(_NETWORKS_PER_DRAW, 1)


def _standardised(rows: Tensor) -> Tensor:
    """Each column in sds from its mean. The first row, the subject's, takes no part in either.

    It is NaN where ordinary subjects do not vary, as in a region with no observed edge.
    """
    sd, mean = torch.std_mean(rows[1:], 0)
    return (rows - mean) / sd.where(sd > 1e-6 * mean.abs(), torch.nan)
