"""Where a run stands, and the rule for when it stops."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from nrr_torch.chains.ensemble import Position
from nrr_torch.chains.recorder import Recorder
from nrr_torch.chains.rows import Rows, Shelf
from nrr_torch.design.problem import Problem
from nrr_torch.models import model_of
from nrr_torch.results.analysis import Analysis
from nrr_torch.results.diagnostics import FINER_RHAT, MOST_RHAT, shortfall, why_stopped
from nrr_torch.results.mixing import rhat_and_ess
from nrr_torch.results.posterior import Posterior


def most_draws(problem: Problem) -> int:
    """The most draws that a chain will hold at one time."""
    settings = problem.settings
    if settings.draws:
        return settings.draws
    assert settings.max_sweeps and settings.thin and settings.warmup is not None
    most = model_of(problem).pace().most_draws
    return min(most, (settings.max_sweeps - settings.warmup) // settings.thin)


def new_recorder(problem: Problem, rows: Rows) -> Recorder:
    assert problem.settings.warmup is not None
    return Recorder(problem.settings.warmup, rows, model_of(problem).keeps_snapshots)


@dataclass
class RunState:
    """All that a checkpoint holds.

    A run with `draws` makes so many. Any other goes on, at its model's pace, until the diagnostics
    pass or `max_sweeps` is spent.
    """

    problem: Problem
    recorder: Recorder
    wanted: int = 0  # the draws in each chain at which the run next asks whether it is over
    position: Position | None = None  # None before the first sweep
    piece: int | None = None  # the chains that are moved at once
    traces: dict[str, Tensor] = field(default_factory=dict)  # what the live traces remember
    over: bool = False

    def __post_init__(self) -> None:
        self._length, self._shortfall = model_of(self.problem).pace(), 1.0
        first = max(self._length.first_draws, len(self.recorder))
        self.wanted = self.problem.settings.draws or self.wanted or first

    @classmethod
    def begin(cls, problem: Problem, shelf: Shelf, piece: int | None = None) -> "RunState":
        assert problem.settings.thin
        return cls(problem, new_recorder(problem, Rows(shelf, problem.settings.thin)), piece=piece)

    def close(self) -> None:
        self.recorder.rows.close()

    def analysis(self, seconds: float, complete: bool = True) -> Analysis:
        """Of the draws so far."""
        recorder = self.recorder
        used = replace(self.problem.settings, draws=len(recorder), thin=recorder.thin)
        posterior = Posterior(replace(self.problem, settings=used), recorder.record(complete))
        return Analysis(posterior, seconds)

    @property
    def _allowed(self) -> int:
        """The draws that the budget allows."""
        budget, recorder = self.problem.settings.max_sweeps, self.recorder
        return self.wanted if budget is None else (budget - recorder.warmup) // recorder.thin

    @property
    def goal(self) -> int:
        """The sweep at which to ask."""
        return self.recorder.warmup + min(self.wanted, self._allowed) * self.recorder.thin

    @property
    def spent(self) -> bool:
        """Whether the goal is the last."""
        return self.wanted >= self._allowed

    def go_further(self) -> None:
        count = len(self.recorder)
        if count >= self._length.most_draws and self._allowed > count + 1:
            self.recorder.thin_out()
        # The worst of many noisy figures overstates how far there is to go.
        count, length = len(self.recorder), self._length
        growth = min(length.most_growth, self._shortfall**0.5) if self._shortfall > 1 else 1
        # A look works out every draw's curves again, so the gaps grow with the draws.
        wanted = max(count + max(length.more_draws, count // 5), int(count * growth))
        self.wanted = min(wanted, length.most_draws) if count < length.most_draws else wanted

    def has_converged(self, analysis: Analysis) -> bool:
        """Where sweeps are cheap, a run goes on past the verdict's limit if the finer is in reach.

        R-hat's excess over 1 falls about as fast as the sweeps grow.
        """
        growth = self._length.finer_within / (len(self.recorder) * self.recorder.thin)
        # The log-likelihood is judged first, since it costs nothing to work out.
        rhat, _ = rhat_and_ess(analysis.posterior.record.draws["log_likelihood"][..., None])
        if rhat[0] > MOST_RHAT:
            self._shortfall = (rhat[0] - 1) / (MOST_RHAT - 1)
            return False
        diagnostics = analysis.tables.diagnostics
        self._shortfall = shortfall(diagnostics.table)
        if FINER_RHAT < diagnostics.rhat_max <= 1 + (FINER_RHAT - 1) * growth:
            return False
        return why_stopped(analysis.posterior, diagnostics) == "diagnostics"
