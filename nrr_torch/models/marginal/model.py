"""The marginal model, behind the protocol. docs/marginal.md defines it."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import torch
from torch import Tensor

from nrr_torch.chains.recorder import Record
from nrr_torch.design.basis import CentredBasis
from nrr_torch.design.families import Family
from nrr_torch.design.problem import Given, Pairs
from nrr_torch.design.settings import Prior, Settings
from nrr_torch.design.terms import Coding, Design
from nrr_torch.errors import NrrError, counted
from nrr_torch.models.marginal.expected import expected_edges
from nrr_torch.models.marginal.learning import Learned, learn
from nrr_torch.models.marginal.noise import FEWEST_ROWS
from nrr_torch.models.marginal.predictive import MarginalPredictive
from nrr_torch.models.marginal.sampler import MarginalSampler
from nrr_torch.models.protocol import Draws, Footprint, Methods, Model, RunLength

# With more pairs times effects than this, a run keeps fewer draws and is not held to a finer R-hat.
_LARGE = 50_000
# With at most so many, sweeps are cheap enough to wait longer for that.
_SMALL = 10_000
# Copies of a chain's entries in its state, and at a sweep's peak. Then constants of that size.
_DENSE, _CONFINED, _CONSTANTS = (4, 27), (7, 38), 12
# The factors, the levels' noise and the indices, and the tables of the ratios' prior.
_PAIR_BYTES, _GRID_BYTES = 600, 2**21


class MarginalModel(Model):
    coding = Coding(CentredBasis, centred_levels=True, mix=Design.unmixed, least_squares=True)
    run_length = RunLength(
        warmup=100, thin=1, first_draws=500, more_draws=500, most_draws=1000, budget=8000
    )
    gated = True

    @classmethod
    def check(cls, settings: Settings) -> None:
        if settings.rank or settings.dictionary or settings.prior != Prior():
            raise NrrError(
                "rank, dictionary and prior belong to the latent models, and the marginal model "
                "takes none of them. Leave them out, or give --model calibrated."
            )

    @classmethod
    def resolve(cls, settings: Settings, family: Family, design: Design) -> Settings:
        return settings

    def learn(self) -> dict[str, Tensor]:
        return learn(self.problem).tensors()

    @cached_property
    def learned(self) -> Learned:
        return Learned.of(self.problem.learned)

    @cached_property
    def _size(self) -> int:
        """The numbers in one draw."""
        problem = self.problem
        functions = sum(len(term.orders) for term in problem.design.of_interest)
        return len(problem.blocks.cell) * len(problem.learned.get("term", range(functions)))

    def pace(self) -> RunLength:
        if self._size > _LARGE:
            return self.run_length._replace(first_draws=150, more_draws=150, most_draws=300)
        cheap = self._size <= _SMALL and "active" not in self.problem.learned
        return self.run_length._replace(finer_within=4000 if cheap else 1000)

    def footprint(self) -> Footprint:
        size, pairs = 4 * self._size, len(self.problem.blocks.cell)
        shared = _CONSTANTS * size + _PAIR_BYTES * pairs + _GRID_BYTES
        # Whether an effect is confined is known only once the model has learned, so it may be.
        confined = "active" in self.problem.learned or not self.problem.learned
        state, working = _CONFINED if confined else _DENSE
        return Footprint(size // 2, state * size, shared, working * size)

    def needs_t_tests(self) -> bool:
        rows = self.learned.residual_rows
        return rows is not None and int(rows) < FEWEST_ROWS

    def sampler_version(self) -> int:
        return 2

    def torch_threads(self) -> int:
        return self.problem.settings.threads or 1

    def sampler(self, device: torch.device) -> MarginalSampler:
        learned = Learned.of(self.problem.learned, device)
        return MarginalSampler(learned, self.problem.settings.seed)

    def traced(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Of each trait's first effect."""
        values: dict[str, Tensor] = {}
        term, highest = self.learned.term.tolist(), self.learned.noise.bands.shape[1] - 1
        for number in range(len(self.problem.design.of_interest)):
            first, about = term.index(number), f"/trait-{number + 1}" * (term[-1] > 0)
            values |= {
                f"ratio/highest_band{about}": state["ratios"][:, first, 0, highest],
                f"ratio/own{about}": state["own_ratio"][:, first, 0, 0],
                f"sparse/edges{about}": state["included"][:, first],
                f"sparse/regions{about}": state["involved"][:, number].sum(1),
            }
        return values

    def expected(
        self, draws: Draws, given: Given, pairs: Pairs = slice(None), first: int = 0
    ) -> Iterator[Tensor]:
        return expected_edges(draws, self.problem, self.learned, given, pairs)

    def predictive(self, record: Record) -> MarginalPredictive:
        return MarginalPredictive(self, record, self.learned)

    def methods(self) -> Methods:
        problem, noise = self.problem, self.learned.noise
        words = problem.family.words
        independence = problem.independence(problem.design.of_interest)
        if self.learned.presence is None:
            # In format 3 no groups were fixed.
            independence = problem.independence(problem.design.of_interest, fewest=0)
        group = next((x.name for x in problem.groupings if x.codes is independence.group), None)
        within = f" and a common correlation among networks of the same {group}" if group else ""
        if independence.random:
            within = " and the random terms' variance components, pooled over the edges"
        shared = (
            f"{counted(len(noise.loadings) - 1, 'principal factor')}, "
            f"{counted(noise.bands.shape[1], 'band')} of a spectral basis of the regions"
            if len(noise.loadings) > 1
            else "a variance for the regions' mean edges"
        )
        sentences = [
            "The model was a marginal one, in which the subjects' latent positions are integrated "
            f"out. Each edge's {words.working} was regressed by generalised least squares, with a "
            f"noise level for each network{within}"
            + (", on the networks in which it was observed." if self.learned.added.any() else "."),
            f"The estimates' covariance over edges was the sum of {shared}, a factor for the mean "
            "edge and a variance for each edge. It was estimated from cross-validated residuals "
            f"with {'cluster' if group else 'heteroscedasticity'}-robust weights (Bell and "
            "McCaffrey, 2002), and then held fixed.",
            "The effects were the sum of a dense normal part, with a learned ratio of signal to "
            "noise in each band, and a spike-and-slab part (Mitchell and Beauchamp, 1988) with "
            "inclusion odds shared by region.",
        ]
        if independence.fixed:
            sentences.insert(
                1,
                f"The {independence.fixed.count} groups by {independence.fixed.name} were too few "
                "to be taken as a sample, so each had a fixed intercept.",
            )
        if self.learned.presence is not None:
            sentences.append(
                "Where an effect was present at all was estimated from the edges' own z, in cells "
                "given by the atlas, by edge strength and length, and by a stochastic block model."
                + " A second dense part was confined to those cells."
                * (self.learned.active is not None)
                + " Each draw of an edge was set to zero with its probability of having no effect, "
                "up to 0.4, and otherwise scaled to keep its mean."
            )
        return Methods(sentences, "a Gibbs sampler")

    def advice(self, apart: bool) -> str:
        return (
            "Chains that stay apart disagree on whether some regions have an effect of their own: "
            "worst_doubt in edges.csv shows the findings that every chain supports."
        ) * apart
