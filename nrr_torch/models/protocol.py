"""What the rest of the package knows of a model.

A `Model` is one way of fitting a problem. It gives a `Sampler` to move the chains, and makes a
`Predictive` of their draws. Edges are on the family's working scale unless it is said otherwise,
and all but the sampler work on the host.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.chains.recorder import Record
from nrr_torch.chains.sampler import Sampler
from nrr_torch.design.families import Family, Forecast
from nrr_torch.design.problem import Given, Pairs, Problem
from nrr_torch.design.settings import Settings
from nrr_torch.design.terms import Coding, Design
from nrr_torch.estimates.generalised import Regression
from nrr_torch.kernels.protocol import Stream
from nrr_torch.models.module import ExpectedNetworks

Draws = Mapping[str, Tensor]  # what `Sampler.draw` keeps, each [draws, ...]


class RunLength(NamedTuple):
    """The defaults, and the pace of a run that goes on until it converges. Draws are a chain's."""

    warmup: int
    thin: int
    first_draws: int  # at the first look at the diagnostics
    more_draws: int  # the fewest from one look to the next
    most_draws: int  # at which every other one is dropped
    budget: int  # sweeps after the warm-up, unless `most_draws` need more
    finer_within: int = 0  # sweeps after the warm-up in which it goes on for a finer R-hat
    most_growth: int = 1  # the factor by which a run that is far from passing grows between looks


class Footprint(NamedTuple):
    """A model's bytes of memory."""

    draw: int  # what is kept of one chain's draw
    state: int  # one chain's state
    shared: int  # on the device, for all the chains together
    chain: int  # there too, at the peak of one chain's sweep
    advice: str = ""  # a way to need less, to be followed by ", or fit fewer subjects"
    learning: int = 0  # on `problem.device`, while the model regresses and learns


class Methods(NamedTuple):
    """A model's part of the report's Methods."""

    sentences: list[str]
    sampler: str  # continues "We ran 4 chains of ..."


class Caveat(NamedTuple):
    """Why a model's findings are not to be trusted."""

    report: str
    terminal: str  # follows the count of findings "at a false discovery rate of 5%"


class Model(ABC):
    """A model of one problem. It is made often, so making one must cost nothing."""

    coding: ClassVar[Coding]
    run_length: ClassVar[RunLength]
    keeps_snapshots: ClassVar[bool] = False  # whether `Record.snapshots` gets whole states
    sums_fitted_edges: ClassVar[bool] = False  # whether its sampler has a `new_total`
    prefers_gpu: ClassVar[bool] = False  # whether a cluster's GPUs serve it better than its cores
    # Whether tests without the model check its tables: findings wait on an omnibus test, and each
    # row's t-test guards a short list and widens its interval.
    gated: ClassVar[bool] = False
    caveat: ClassVar[Caveat | None] = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    # Before sampling.

    @classmethod
    @abstractmethod
    def check(cls, settings: Settings) -> None:
        """Refuse settings that the model cannot take, whatever the data."""

    @classmethod
    @abstractmethod
    def resolve(cls, settings: Settings, family: Family, design: Design) -> Settings:
        """Fill in the model's own defaults, and refuse a design that it cannot fit."""

    def check_device(self) -> None:  # noqa: B027
        """Refuse a device that the sampler cannot run on. This comes before `learn`."""

    def regress(self) -> Regression | None:
        """The regression of every edge, for a model that is fitted to its estimates."""
        return None

    def learn(self, regression: Regression | None) -> dict[str, Tensor]:
        """Constants from the data. They become `problem.learned`, and are stored with the run."""
        return {}

    @abstractmethod
    def footprint(self) -> Footprint:
        """This may be asked before `learn`."""

    # Sampling.

    def pace(self) -> RunLength:
        """`run_length`, with the numbers of draws that suit this problem."""
        return self.run_length

    @classmethod
    def invariant(cls, settings: Settings) -> bool:
        """Whether a chain's draws depend on neither the threads nor the chains beside it."""
        return False

    def needs_t_tests(self) -> bool:
        """Whether its noise rests on so few subjects that a finding must also pass a t-test."""
        return False

    def presence(self, term: int) -> Tensor | None:
        """Each pair's chance of lying where a term of interest acts at all, if that is learned."""
        return None

    def sampler_version(self) -> int:
        """Raised whenever the sweeps change, so that a run which is resumed can be warned."""
        return 1

    def torch_threads(self) -> int:
        """For `regress` and `learn`. Idle ones would spin on the cores that Numba's need."""
        settings = self.problem.settings
        return 1 if settings.backend == "numba" else settings.threads or 1

    def sampling_threads(self) -> int:
        """Torch's, while the chains move."""
        return self.torch_threads()

    @abstractmethod
    def sampler(self, device: torch.device) -> Sampler: ...

    @abstractmethod
    def traced(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The model's own scalars [chains] for TensorBoard, by tag."""

    def fitted_in(
        self, state: Mapping[str, Tensor], subject: Tensor, pair: Tensor
    ) -> Tensor | None:
        """Some of the cohort's expected edges in a state, [chains, edges], if it holds them."""
        return None

    # After sampling.

    @abstractmethod
    def expected(
        self, draws: Draws, given: Given, pairs: Pairs = slice(None), first: int = 0
    ) -> Iterator[Tensor]:
        """A new subject's expected edges in each draw, as pieces [some draws, points, pairs].

        Traits that are not `given` are as in the cohort. The draws are numbered from `first`, so
        that anything random can be the same in every call. The draws are on the host, and the
        pieces may be there or on `problem.device`.
        """

    @abstractmethod
    def predictive(self, record: Record) -> "Predictive": ...

    # Wording.

    @abstractmethod
    def methods(self) -> Methods: ...

    @abstractmethod
    def advice(self, apart: bool) -> str:
        """What to try besides a longer run, or "". `apart`: some R-hat is far above its limit."""

    @classmethod
    def size(cls, settings: Settings) -> str:
        """Continues "The ... model of age, with ..." in a validation's heading, unless empty."""
        return ""


class CohortPredictive(ABC):
    """What a fit, or a rival of it, says of the subjects that it was fitted to."""

    @property
    @abstractmethod
    def fitted(self) -> Tensor:
        """Each edge's posterior mean, observed or not, float32 [subjects, pairs]."""

    @abstractmethod
    def replicates(
        self, subjects: Tensor, count: int, rng: np.random.Generator
    ) -> Iterator[Tensor]:
        """`count` new tensors [subjects, pairs], from the posterior predictive distribution."""

    @abstractmethod
    def forecast(self, subject: Tensor, pair: Tensor) -> Forecast:
        """For some weighted edges that the fit did not see. Binary ones need only `fitted`."""


class Predictive(CohortPredictive):
    """What a model makes of its draws.

    New subjects' traits are given as the design's `functions` of them, [functions, subjects].
    """

    def __init__(self, model: Model, record: Record) -> None:
        self.model, self.problem, self.record = model, model.problem, record

    def expected(self, draws: Draws, given: Given, pairs: Pairs, first: int) -> Iterator[Tensor]:
        """`Model.expected`, with any correction that needs the whole posterior."""
        return self.model.expected(draws, given, pairs, first)

    @abstractmethod
    def to_module(self, draws: Draws) -> ExpectedNetworks:
        """The mean of `expected` over these draws, differentiable in the traits."""

    @abstractmethod
    def simulate(self, draws: Draws, functions: Tensor, rng: Stream) -> Tensor:
        """New subjects' networks, [draws, subjects, pairs]. `rng` has a chain for each draw."""

    @abstractmethod
    def embed(
        self, draws: Draws, edges: Tensor, functions: Tensor, sweeps: int, seed: int
    ) -> Tensor:
        """New subjects' posterior mean edges [subjects, pairs], from which the fit learns nothing.

        `edges` are on the user's scale, and NaN where not observed.
        """
