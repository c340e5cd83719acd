"""The paper's model and the calibrated one, behind the protocol."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from nrr_torch.chains.recorder import Record
from nrr_torch.chains.sampler import Acceptance, Sampler
from nrr_torch.design.basis import Basis, CentredBasis
from nrr_torch.design.families import Family
from nrr_torch.design.problem import Given, Pairs
from nrr_torch.design.settings import Settings
from nrr_torch.design.terms import Coding, Design
from nrr_torch.errors import NrrError
from nrr_torch.kernels.predictor import LinearPredictor
from nrr_torch.kernels.protocol import Kernels, Stream
from nrr_torch.kernels.reference import has_float64, widest
from nrr_torch.models.latent import new_subjects
from nrr_torch.models.latent.anchoring import anchoring_shift
from nrr_torch.models.latent.constants import CalibratedConstants, Constants
from nrr_torch.models.latent.differentiable import LatentNetworks
from nrr_torch.models.latent.expected import expected_edges
from nrr_torch.models.latent.memory import footprint
from nrr_torch.models.latent.simulate import draw_values
from nrr_torch.models.latent.start import starting_state
from nrr_torch.models.latent.state import FACTS, State
from nrr_torch.models.latent.step import Step
from nrr_torch.models.latent.sweep import PERIOD, phase_of, rotates, sweep
from nrr_torch.models.protocol import (
    Caveat,
    Draws,
    Footprint,
    Methods,
    Model,
    Predictive,
    RunLength,
)
from nrr_torch.models.snapshots import FromSnapshots

# A weighted edge says far more than a binary one, so more dimensions can be learned.
WEIGHTED_RANK = 8
_WARMUP_WITH_ROTATIONS = 300
_IF_APART = "If the chains stay apart, they are in different modes: try {}."
# The precisions of single pairs, and the tag under which their median sd is traced.
_TRACED_SDS = {"noise_precision": "noise_sd", "group_edge_precision": "group_edge_sd"}


class LatentModel(Model):
    """What the paper's model and the calibrated one share."""

    kind: ClassVar[type[Constants]]  # the class of its sizes and priors
    binary_rank: ClassVar[int]  # the default rank for binary edges
    dictionary: ClassVar[int | None]  # the default size. None: the same as the rank
    description: ClassVar[str]  # continues "The model was ..."
    keeps_snapshots = True
    sums_fitted_edges = True
    prefers_gpu = True

    @classmethod
    def resolve(cls, settings: Settings, family: Family, design: Design) -> Settings:
        rank = settings.rank or (WEIGHTED_RANK if family.weighted else cls.binary_rank)
        dictionary = settings.dictionary or cls.dictionary or rank
        return replace(settings, rank=rank, dictionary=dictionary)

    @classmethod
    def invariant(cls, settings: Settings) -> bool:
        return settings.backend == "numba"

    def check_device(self) -> None:
        settings = self.problem.settings
        if self.problem.family.weighted and not has_float64(torch.device(settings.device)):
            raise NrrError(
                f"For weighted edges the {settings.model} model needs float64, which "
                f"{settings.device} lacks. Use --device cpu (device='cpu'), or fit the marginal "
                "model."
            )

    def footprint(self) -> Footprint:
        return footprint(self.problem, calibrated=self.kind is CalibratedConstants)

    def constants(self, device: torch.device) -> Constants:
        """The model's sizes and priors for this problem, on a device."""
        return self.kind(self.problem.settings, self.problem.design, self.problem.layout, device)

    @cached_property
    def _on_host(self) -> Constants:
        return self.constants(torch.device("cpu"))

    def predictor(self, state: Mapping[str, Tensor]) -> LinearPredictor:
        """The linear predictor of a state on the host."""
        return self._on_host.predictor(self._on_host.state(state))

    def sampler(self, device: torch.device) -> "LatentSampler":
        return LatentSampler(self.constants(device), self.problem.observations())

    def traced(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        values = {f"tau/{k + 1}": tau for k, tau in enumerate(state["shrinkage"].T)}
        for name, tag in _TRACED_SDS.items():
            if name in state:
                values[tag] = state[name].rsqrt().median(1).values
        return values

    def fitted_in(self, state: Mapping[str, Tensor], subject: Tensor, pair: Tensor) -> Tensor:
        predictor = self.predictor(state)
        variance = 1 / predictor.noise.precision[:, pair] if predictor.noise else None
        means = self.problem.family.mean(predictor.at(pair, subject), variance)
        return self.problem.working(means, pair)

    def expected(
        self, draws: Draws, given: Given, pairs: Pairs = slice(None), first: int = 0
    ) -> Iterator[Tensor]:
        return expected_edges(draws, self.problem, given, pairs, first=first)

    def shift(self, draws: Mapping[str, Tensor], fitted: Tensor) -> Tensor | None:
        """What is added to Z in a new subject's linear predictor, [pairs]."""
        return None

    def predictive(self, record: Record) -> "LatentPredictive":
        return LatentPredictive(self, record)

    def methods(self) -> Methods:
        settings = self.problem.settings
        family = self.problem.family
        sentences = [f"The model was {self.description}.", family.words.likelihood]
        if self.problem.layout.directed:
            sentences.append("Each region had separate sending and receiving coordinates.")
        if settings.group:
            sentences.append(
                f"Networks with the same {settings.group} shared random effects on single edges, "
                "on blocks and in the latent space."
            )
        sentences.append(
            f"The latent rank was {settings.rank}, and the dictionary size {settings.dictionary}."
        )
        sampler = "a Gibbs sampler"
        if not family.weighted:
            sampler += " with Pólya-Gamma augmentation (Polson et al., 2013)"
        return Methods(sentences, sampler)

    @classmethod
    def size(cls, settings: Settings) -> str:
        return f"rank {settings.rank} and dictionary {settings.dictionary}"


class PaperModel(LatentModel):
    """The model of Wang, Durante, Jung and Dunson (2017). docs/model.md gives its equations."""

    kind = Constants
    binary_rank = 5
    dictionary = None
    coding = Coding(Basis, centred_levels=False, mix=Design.orthogonal, splines=False)
    run_length = RunLength(
        warmup=1000, thin=4, first_draws=1000, more_draws=250, most_draws=1000, budget=12_000
    )
    description = (
        "that of the original paper: an edge's linear predictor is a term shared by all subjects "
        "plus the inner product of two regions' subject-specific latent coordinates, whose mean "
        "follows the trait through Gaussian processes"
    )
    caveat = Caveat(
        report="This run uses the original paper's model. It treats one person's regions as "
        "independent evidence, which is pseudo-replication. So it reports effects for a permuted "
        "trait about as often as for a real one, and it spreads a local effect over the brain. Use "
        "the default model for findings.",
        terminal="That rate is nominal: the paper's model also finds effects in a shuffled trait. "
        "For findings, use --model calibrated.",
    )

    @classmethod
    def check(cls, settings: Settings) -> None:
        if settings.formula is not None:
            raise NrrError(
                "The paper's model takes no formula. Use the default model, or give --trait."
            )
        if settings.group is not None:
            raise NrrError(
                "The paper's model has no random effects for a group to share. Use the default "
                "model, or leave out group."
            )

    def advice(self, apart: bool) -> str:
        if apart:
            return _IF_APART.format("--model calibrated or --model marginal")
        return "--model marginal converges far sooner."


class CalibratedModel(LatentModel):
    """The paper's model with subjects' random effects, and with effects on edges and blocks."""

    kind = CalibratedConstants
    binary_rank = 6
    dictionary = 12
    coding = Coding(CentredBasis, centred_levels=True, mix=Design.adjusted)
    run_length = PaperModel.run_length._replace(first_draws=250, more_draws=50, most_growth=2)
    gated = True
    description = (
        "the paper's latent-space model, extended with subject-level random effects in the latent "
        "space and in each block of edges, spike-and-slab effects of the trait on single edges "
        "(Mitchell and Beauchamp, 1988) with inclusion odds shared by region, and shrunken effects "
        "on whole blocks; each edge's curve was anchored at its mean fitted value"
    )

    @classmethod
    def check(cls, settings: Settings) -> None:
        random_term = settings.parsed.beyond_one_intercept
        if random_term:
            raise NrrError(
                f"The calibrated model has one random intercept, and cannot fit {random_term}. Use "
                "--model marginal, which takes no rank, dictionary or prior."
            )

    @classmethod
    def resolve(cls, settings: Settings, family: Family, design: Design) -> Settings:
        if settings.warmup is None and rotates(settings, family):
            settings = replace(settings, warmup=_WARMUP_WITH_ROTATIONS)
        return super().resolve(settings, family, design)

    def sampler_version(self) -> int:
        return 2 if rotates(self.problem.settings, self.problem.family) else 1

    def shift(self, draws: Mapping[str, Tensor], fitted: Tensor) -> Tensor:
        return anchoring_shift(self.problem, draws, fitted)

    def advice(self, apart: bool) -> str:
        if self.problem.family.weighted:
            return (
                "With weighted edges this model's chains often stay apart however long they run. "
                "Use --model marginal, or rely only on findings that every chain supports: see "
                "worst_doubt in edges.csv."
            )
        advice = "--model marginal converges far sooner, but finds fewer binary edges."
        if apart:
            return f"{_IF_APART.format('a lower --rank')} {advice}"
        return advice


class LatentSampler(Sampler[State]):
    """The Gibbs sampler of either model. sweep.py lists its updates."""

    period = PERIOD

    def __init__(self, model: Constants, edges: Tensor) -> None:
        super().__init__(model.settings.seed, model.device)
        self.model = model
        self.edges = edges
        model.tune(edges)

    def bind(self, kernels: Kernels) -> None:
        super().bind(kernels)
        kernels.observe(self.edges)

    def phase(self, number: int) -> int:
        return phase_of(number, self.model)

    def state(self, tensors: Mapping[str, Tensor]) -> State:
        return self.model.state(tensors)

    def start(self, rng: Stream) -> State:
        return starting_state(self.edges, Step(self.model, self.kernels, rng))

    def sweep(self, state: State, rng: Stream, number: int) -> tuple[State, Acceptance]:
        return sweep(state, Step(self.model, self.kernels, rng, number))

    def draw(self, state: State) -> dict[str, Tensor]:
        tensors = state.tensors()
        return {name: values for name, values in tensors.items() if not FACTS[name].per_subject}

    def log_likelihood(self, state: State, total: Tensor | None = None) -> Tensor:
        return self.kernels.score(self.model.predictor(state), total)

    def new_total(self) -> Tensor:
        return torch.zeros(self.edges.shape, dtype=widest(self.device), device=self.device)


class LatentPredictive(Predictive, FromSnapshots):
    """What a latent model's draws say of the fitted subjects, and of new ones."""

    model: LatentModel
    _last_simulated: Constants | None = None  # kept, since making them is slow

    @cached_property
    def fitted(self) -> Tensor:
        assert self.record.fitted is not None
        return self.problem.working(self.record.fitted)

    @cached_property
    def snapshots(self) -> LinearPredictor:
        return self.model.predictor(self.record.snapshots)

    @cached_property
    def shift(self) -> Tensor | None:
        """What is added to Z in a new subject's linear predictor, [pairs]."""
        return self.model.shift(self.record.draws, self.fitted)

    def expected(self, draws: Draws, given: Given, pairs: Pairs, first: int) -> Iterator[Tensor]:
        return expected_edges(draws, self.problem, given, pairs, self.shift, first)

    def to_module(self, draws: Draws) -> LatentNetworks:
        return LatentNetworks(self.problem, draws, self.shift)

    def simulate(self, draws: Draws, functions: Tensor, rng: Stream) -> Tensor:
        model = self._last_simulated
        if model is None or model.subjects != functions.shape[1]:
            model = new_subjects.new_subjects_constants(self.model.kind, self.problem, functions)
        model = new_subjects.with_functions(model, functions)
        self._last_simulated = model

        ungrouped = new_subjects.without_groups(draws)
        if self.shift is not None:
            ungrouped["shared"] = ungrouped["shared"] + self.shift
        state = new_subjects.draw_new_subjects(ungrouped, model, rng)
        return self.problem.simulated(draw_values(model, state, rng).mT)

    def embed(
        self, draws: Draws, edges: Tensor, functions: Tensor, sweeps: int, seed: int
    ) -> Tensor:
        return new_subjects.posterior_means(
            self.model.kind, self.problem, draws, edges, functions, sweeps, seed
        )
