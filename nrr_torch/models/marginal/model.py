"""The marginal model, behind the protocol. docs/marginal.md defines it."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import torch
from torch import Tensor

from nrr_torch.chains.recorder import Record
from nrr_torch.design.basis import CentredBasis
from nrr_torch.design.families import Family
from nrr_torch.design.groups import Independence
from nrr_torch.design.problem import Given, Pairs
from nrr_torch.design.settings import Prior, Settings
from nrr_torch.design.terms import Coding, Design
from nrr_torch.errors import NrrError
from nrr_torch.estimates import algebra
from nrr_torch.estimates.generalised import Regression, regress
from nrr_torch.models.marginal import cross_validation
from nrr_torch.models.marginal.expected import expected_edges
from nrr_torch.models.marginal.learning import Learned, in_sparse_pattern, learn
from nrr_torch.models.marginal.predictive import MarginalPredictive
from nrr_torch.models.marginal.sampler import MarginalSampler
from nrr_torch.models.protocol import Draws, Footprint, Methods, Model, RunLength

# With more pairs times effects than this, a run keeps fewer draws and is not held to a finer R-hat.
_LARGE = 50_000
# With at most so many, sweeps are cheap enough to wait longer for that.
_SMALL = 10_000
# With fewer in all the chains, a sweep's steps are so short that threads gain little. On a busy
# machine, their waits for each other would make it ten times slower.
_WORTH_THREADS = 200_000
# With fewer independent residual networks, the noise is too uncertain to vouch for a finding alone.
_FEWEST_WITHOUT_T_TESTS = 20
# Copies of a chain's entries in its state and at a sweep's peak, by whether an effect is confined.
_STATE_COPIES = {False: 4, True: 7}
_PEAK_COPIES = {False: 27, True: 38}
# Constants of that size.
_CONSTANTS = 12
# The factors, the levels' noise and the indices.
_BYTES_A_PAIR = 600
# The tables of the ratios' prior.
_GRID_BYTES = 2**21
# While the noise is learned: the networks beside the residual ones, which are the folds' factors
# or the draws of noise alone, and the bytes for each number in a piece of the cohort.
_LEARNING_NETWORKS = 500
_BYTES_IN_A_PIECE = 40


class MarginalModel(Model):
    coding = Coding(CentredBasis, centred_levels=True, mix=Design.unmixed, least_squares=True)
    run_length = RunLength(
        warmup=100, thin=1, first_draws=500, more_draws=500, most_draws=1000, budget=32_000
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

    def regress(self) -> Regression:
        return regress(self.problem)

    def learn(self, regression: Regression | None) -> dict[str, Tensor]:
        assert regression is not None
        return learn(self.problem, regression).tensors()

    @cached_property
    def learned(self) -> Learned:
        return Learned.of(self.problem.learned)

    @cached_property
    def _size(self) -> int:
        """The numbers in one draw."""
        problem = self.problem
        if "term" in problem.learned:
            effects = len(problem.learned["term"])
        else:
            effects = sum(len(term.orders) for term in problem.design.of_interest)
        return len(problem.blocks.cell) * effects

    def pace(self) -> RunLength:
        if self._size > _LARGE:
            return self.run_length._replace(first_draws=150, more_draws=150, most_draws=300)
        cheap = self._size <= _SMALL and "active" not in self.problem.learned
        return self.run_length._replace(finer_within=4000 if cheap else 1000)

    def footprint(self) -> Footprint:
        one_copy = 4 * self._size
        pairs = len(self.problem.blocks.cell)
        # Whether an effect is confined is known only once the model has learned, so it may be.
        confined = "active" in self.problem.learned or not self.problem.learned
        networks = min(len(self.problem.cohort), cross_validation.MOST_ROWS) + _LEARNING_NETWORKS
        return Footprint(
            draw=one_copy // 2,
            state=_STATE_COPIES[confined] * one_copy,
            shared=_CONSTANTS * one_copy + _BYTES_A_PAIR * pairs + _GRID_BYTES,
            chain=_PEAK_COPIES[confined] * one_copy,
            learning=4 * networks * pairs + _BYTES_IN_A_PIECE * algebra.PIECE,
        )

    def needs_t_tests(self) -> bool:
        rows = self.learned.residual_rows
        return rows is not None and int(rows) < _FEWEST_WITHOUT_T_TESTS

    def presence(self, term: int) -> Tensor | None:
        learned = self.learned
        if learned.presence is None:
            return None
        # A sparse pattern had no say in the presence, and the sampler judges it.
        is_sparse = in_sparse_pattern(learned.start_effects, learned.term)
        of_effects = learned.presence.masked_fill(is_sparse, 1)
        return of_effects[learned.term == term].amax(0)

    def sampler_version(self) -> int:
        return 4

    def torch_threads(self) -> int:
        return self.problem.settings.threads or 1

    def sampling_threads(self) -> int:
        is_large = self.problem.settings.chains * self._size >= _WORTH_THREADS
        return self.torch_threads() if is_large else 1

    def sampler(self, device: torch.device) -> MarginalSampler:
        learned = Learned.of(self.problem.learned, device)
        return MarginalSampler(learned, self.problem.settings.seed)

    def traced(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The scalars of each trait's first effect."""
        values: dict[str, Tensor] = {}
        term = self.learned.term.tolist()
        highest = self.learned.noise.bands.shape[1] - 1
        for number in range(len(self.problem.design.of_interest)):
            first = term.index(number)
            about = f"/trait-{number + 1}" if term[-1] > 0 else ""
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
        independence = self._independence()
        group = self._name_of_groups(independence)
        sentences = [self._regression_sentence(independence, group)]
        if independence.fixed:
            sentences.append(
                f"The {independence.fixed.counted()} were too few "
                "to be taken as a sample, so each had a fixed intercept."
            )
        sentences.append(self._noise_sentence(group))
        sentences.append(
            "The effects were the sum of a dense normal part, with learned ratios of signal to "
            "noise, and a spike-and-slab part (Mitchell and Beauchamp, 1988) with "
            "inclusion odds shared by region."
        )
        if self.learned.presence is not None:
            sentences.append(self._presence_sentences())
        return Methods(sentences, "a Gibbs sampler")

    def _independence(self) -> Independence:
        terms = self.problem.design.of_interest
        if self.learned.presence is None:
            # In format 3 no groups were fixed.
            return self.problem.independence(terms, fewest=0)
        return self.problem.independence(terms)

    def _name_of_groups(self, independence: Independence) -> str | None:
        for grouping in self.problem.groupings:
            if grouping.codes is independence.group:
                return grouping.name
        return None

    def _regression_sentence(self, independence: Independence, group: str | None) -> str:
        within = ""
        if independence.random:
            within = " and the random terms' variance components, pooled over the edges"
        elif group:
            within = f" and a common correlation among networks of the same {group}"
        observed = ", on the networks in which it was observed" if self.learned.added.any() else ""
        return (
            "The model was a marginal one, in which the subjects' latent positions are integrated "
            f"out. Each edge's {self.problem.family.words.working} was regressed by generalised "
            f"least squares, with a noise level for each network{within}{observed}."
        )

    def _noise_sentence(self, group: str | None) -> str:
        noise = self.learned.noise
        factors = len(noise.loadings) - 1
        shared = "a variance for the regions' mean edges"
        if factors:
            shared = "principal factors, a spectral basis of the regions"
        return (
            f"The estimates' covariance over edges was the sum of {shared}, a factor for the mean "
            "edge and a variance for each edge. It was estimated from cross-validated residuals "
            f"with {'cluster' if group else 'heteroscedasticity'}-robust weights (Bell and "
            "McCaffrey, 2002), and then held fixed."
        )

    def _presence_sentences(self) -> str:
        text = (
            "Where an effect was present at all was estimated from the edges' own z, in cells "
            "given by the atlas, by edge strength and length, and by a stochastic block model."
        )
        if self.learned.active is not None:
            text += " A second dense part was confined to those cells."
        return text + (
            " Each draw of an edge was set to zero with its probability of having no effect, "
            "and otherwise scaled to keep its mean."
        )

    def advice(self, apart: bool) -> str:
        if not apart:
            return ""
        return (
            "Chains that stay apart disagree on whether some regions have an effect of their own: "
            "worst_doubt in edges.csv shows the findings that every chain supports."
        )
