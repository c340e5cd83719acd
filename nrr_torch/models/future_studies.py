"""Studies that have not been made: their estimates, and the marginal model's draws given those.

A sweep never touches a subject. So a study is an effect, scaled by the root of the study's size,
plus the pilot's noise. Effects here are in the units of the pilot's estimates, [studies, pairs].
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.design.problem import Problem
from nrr_torch.estimates.algebra import pieces
from nrr_torch.estimates.generalised import Regression
from nrr_torch.kernels.choose import open_kernels
from nrr_torch.models.marginal.covariance import Variances
from nrr_torch.models.marginal.imputation import impute
from nrr_torch.models.marginal.learning import Learned
from nrr_torch.models.marginal.noise import learn_noise
from nrr_torch.models.marginal.presence import learn_presence, partitions
from nrr_torch.models.marginal.sampler import MarginalSampler
from nrr_torch.models.marginal.spectrum import Entries

_WARMUP = 60
_DRAWS = 120
# Studies are sampled together, as the effects of one fit, up to so many entries in all.
_BATCH = 40_000
_NULL_STUDIES = 300
# As in the omnibus test.
_WHITENING = 0.7


class Statistics(NamedTuple):
    """What the omnibus test would see of some studies, each [studies]."""

    dense: Tensor
    strongest: Tensor


class FutureStudies:
    """Studies with the design and the noise of a regression that has one effect."""

    def __init__(self, problem: Problem, regression: Regression) -> None:
        self._problem = problem
        self._regression = regression
        self._entries = Entries(problem.layout.regions, problem.layout.directed)
        impute(regression, self._entries)
        estimates = regression.estimates(padding=self._entries.regions)
        self._noise = learn_noise(regression, estimates, self._entries)
        self._pilot = estimates.coefficients
        self._directions = self._noise.directions()
        added = regression.edges.added_variance(regression.design, regression.contrasts)
        self._added = self._entries.padded(added)
        self._varies = self._entries.padded(regression.varies)
        self._partitions = partitions(problem.cohort, regression.edges.values.mean(0))
        self._rng = torch.Generator().manual_seed(problem.settings.seed)

        null = self.noise(_NULL_STUDIES)
        self._sd = null.square().mean(0).sqrt()
        whitened = self._whitened(null)
        self._whitened_sd = whitened.square().mean(0).sqrt()
        self.null = self._statistics(null, whitened)

    def noise(self, studies: int) -> Tensor:
        """The errors of so many studies' estimates, [studies, entries]."""
        variances = self._noise.of_effect(0)
        variances = variances._replace(own=variances.own + self._added[0])
        smooth, own = self._directions.simulate(
            variances, lambda size: torch.randn(studies, size, generator=self._rng)
        )
        return smooth.add_(own).mul_(self._varies)

    def estimates(self, effects: Tensor, noise: Tensor) -> Tensor:
        """The estimates [studies, entries] of studies with these effects and this `noise`."""
        return self._entries.padded(effects) * self._varies + noise

    def z(self, estimates: Tensor) -> Tensor:
        """Estimates over their standard errors, [studies, pairs]. NaN if a pair never varies."""
        return (estimates / self._sd)[:, : self._entries.pairs]

    def _whitened(self, estimates: Tensor) -> Tensor:
        """The covariance to the power -`_WHITENING`, times [studies, entries]."""
        factors, bands, own = self._noise.of_effect(0)
        floor = own.mean()
        variances = Variances(
            factors=(factors + floor) ** _WHITENING - 0.999 * floor**_WHITENING,
            bands=(bands + floor) ** _WHITENING - floor**_WHITENING,
            own=(own + self._added[0]) ** _WHITENING,
        )
        batches = (estimates[piece] for piece in pieces(len(estimates), 4 * estimates.shape[1]))
        return torch.cat([self._directions.solve(batch, variances) for batch in batches])

    def _statistics(self, estimates: Tensor, whitened: Tensor) -> Statistics:
        z = (whitened / self._whitened_sd)[:, self._varies]
        return Statistics((estimates * whitened).sum(1), z.abs().amax(1))

    def statistics(self, effects: Tensor, noise: Tensor, scales: Tensor) -> list[Statistics]:
        """Those of studies with these effects times each of the `scales`, and this `noise`."""
        signal = self.estimates(effects, torch.zeros(()))
        of_signal = self._whitened(signal)
        of_noise = self._whitened(noise)
        return [
            self._statistics(scale * signal + noise, scale * of_signal + of_noise)
            for scale in scales
        ]

    def pilot_effects(self, count: int) -> Tensor:
        """Draws of the pilot's own effect, [count, pairs].

        They are the chain's, with no guard. That doubts each edge for the sake of a list of
        findings, and would make whole studies too strong or too weak. A fit's prior leans to small
        effects for the same reason, so here it is flat in the effect's variance.
        """
        sampler = self._sampler(replace(self._learned(self._pilot), presence=None))
        sampler.parts.ratio_prior.make_flat_in_ratio()
        return self._sampled(sampler, chain=0, count=count)[0]

    def draws(self, estimates: Tensor) -> Iterator[Tensor]:
        """For each study's estimates, draws of its effect from a short chain, [draws, pairs]."""
        batch = max(1, _BATCH // estimates.shape[1])
        for start in range(0, len(estimates), batch):
            sampler = self._sampler(self._learned(estimates[start : start + batch]))
            yield from self._sampled(sampler, chain=1 + start, count=_DRAWS)

    def _sampler(self, learned: Learned) -> MarginalSampler:
        return MarginalSampler(learned, self._problem.settings.seed)

    def _sampled(self, sampler: MarginalSampler, chain: int, count: int) -> Tensor:
        """One chain's draws of each effect, [effects, count, pairs]."""
        chains = range(chain, chain + 1)
        kept = torch.empty(len(sampler.y), count, self._entries.pairs)
        with open_kernels("auto", torch.device("cpu"), 1) as kernels:
            sampler.bind(kernels)
            state = sampler.start(sampler.stream(chains, 0))
            for sweep in range(1, _WARMUP + count + 1):
                state, _ = sampler.sweep(state, sampler.stream(chains, sweep), sweep)
                if sweep > _WARMUP:
                    kept[:, sweep - _WARMUP - 1] = state.effect[0]
        return kept.mul_(self._regression.varies)

    def _learned(self, estimates: Tensor) -> Learned:
        """The constants of a fit that has each study as a term. It can sample, but not predict."""
        studies = len(estimates)
        pairs = self._entries.pairs
        rows = torch.tensor([0] + [1] * studies)
        by_row = ("factors", "bands", "shared", "own")
        noise = self._noise._replace(**{x: getattr(self._noise, x)[rows] for x in by_row})
        presence = learn_presence(self.z(estimates), noise, self._partitions)
        nothing = torch.zeros(0, pairs)
        return Learned(
            noise=noise,
            estimates=estimates,
            unit=self._regression.unit,
            varies=self._regression.varies,
            added=self._added.expand(studies, -1),
            term=torch.arange(studies),
            bend=torch.zeros(studies, dtype=torch.bool),
            mapping=nothing,
            nuisance=nothing,
            level_shifts=nothing,
            level_noise=nothing,
            subject_variance=nothing,
            start_nodes=torch.zeros(studies, self._problem.layout.nodes),
            start_ends=torch.zeros(studies, dtype=torch.int64),
            start_effects=torch.zeros(studies, pairs),
            presence=presence.chance,
            active=presence.active if presence.active.any() else None,
        )
