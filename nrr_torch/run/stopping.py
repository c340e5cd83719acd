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
    within_budget = (settings.max_sweeps - settings.warmup) // settings.thin
    return min(model_of(problem).pace().most_draws, within_budget)


def new_recorder(problem: Problem, rows: Rows) -> Recorder:
    """A recorder that adds this problem's draws to `rows`."""
    assert problem.settings.warmup is not None
    return Recorder(problem.settings.warmup, rows, model_of(problem).keeps_snapshots)


@dataclass
class RunState:
    """Where a run stands: all that a checkpoint holds.

    A run with `draws` makes so many. Any other looks at its diagnostics from time to time, at its
    model's pace, and goes on until they pass or `max_sweeps` is spent.
    """

    problem: Problem
    recorder: Recorder
    wanted: int = 0  # the draws in each chain at the next look
    position: Position | None = None  # None before the first sweep
    piece: int | None = None  # the chains that are moved at once
    traces: dict[str, Tensor] = field(default_factory=dict)  # what the live traces remember
    over: bool = False

    def __post_init__(self) -> None:
        self._pace = model_of(self.problem).pace()
        # How many times longer the run would have to be to pass, as of the last look.
        self._shortfall = 1.0
        if self.problem.settings.draws:
            self.wanted = self.problem.settings.draws
        elif not self.wanted:
            self.wanted = max(self._pace.first_draws, len(self.recorder))

    @classmethod
    def begin(cls, problem: Problem, shelf: Shelf, piece: int | None = None) -> "RunState":
        """A run that has made no sweep, and will keep its draws on `shelf`."""
        assert problem.settings.thin
        recorder = new_recorder(problem, Rows(shelf, problem.settings.thin))
        return cls(problem, recorder, piece=piece)

    def close(self) -> None:
        self.recorder.rows.close()

    def analysis(self, seconds: float, complete: bool = True) -> Analysis:
        """The analysis of the draws so far. Its settings give their number and their thinning."""
        recorder = self.recorder
        settings = replace(self.problem.settings, draws=len(recorder), thin=recorder.thin)
        posterior = Posterior(replace(self.problem, settings=settings), recorder.record(complete))
        return Analysis(posterior, seconds)

    @property
    def _draws_within_budget(self) -> int:
        budget = self.problem.settings.max_sweeps
        if budget is None:
            return self.wanted
        return (budget - self.recorder.warmup) // self.recorder.thin

    @property
    def goal(self) -> int:
        """The sweep of the next look."""
        draws = min(self.wanted, self._draws_within_budget)
        return self.recorder.warmup + draws * self.recorder.thin

    @property
    def spent(self) -> bool:
        """Whether the budget allows no goal after this one."""
        return self.wanted >= self._draws_within_budget

    def go_further(self) -> None:
        """Set the next look, after one that failed. A full recorder drops every other draw."""
        pace = self._pace
        is_full = len(self.recorder) >= pace.most_draws
        if is_full and self._draws_within_budget > len(self.recorder) + 1:
            self.recorder.thin_out()
        draws = len(self.recorder)

        # A look works out every draw's curves again, so the gaps grow with the draws.
        self.wanted = draws + max(pace.more_draws, draws // 5)
        if self._shortfall > 1:
            # The worst of many noisy figures overstates how far there is to go, hence the root.
            growth = min(pace.most_growth, self._shortfall**0.5)
            self.wanted = max(self.wanted, int(draws * growth))
        if draws < pace.most_draws:
            self.wanted = min(self.wanted, pace.most_draws)

    def has_converged(self, analysis: Analysis) -> bool:
        """Whether the diagnostics let the run stop. It notes how far short they fall."""
        # The log-likelihood is judged first, since it costs nothing to work out.
        log_likelihood = analysis.posterior.record.draws["log_likelihood"]  # [chains, draws]
        rhat, _ = rhat_and_ess(log_likelihood[..., None])
        if rhat[0] > MOST_RHAT:
            self._shortfall = (rhat[0] - 1) / (MOST_RHAT - 1)
            return False
        diagnostics = analysis.tables.diagnostics
        self._shortfall = shortfall(diagnostics.table)
        if self._finer_rhat_is_in_reach(diagnostics.rhat_max):
            return False
        return why_stopped(analysis.posterior, diagnostics) == "diagnostics"

    def _finer_rhat_is_in_reach(self, rhat: float) -> bool:
        """Whether the further sweeps that a cheap model allows could bring R-hat to FINER_RHAT.

        R-hat's excess over 1 falls about as fast as the sweeps grow.
        """
        sweeps = len(self.recorder) * self.recorder.thin
        growth = self._pace.finer_within / sweeps
        return FINER_RHAT < rhat <= 1 + (FINER_RHAT - 1) * growth
