"""`validate`: held-out scores, the choice of a rank, fits to a shuffled trait, and replication."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from nrr_torch.cluster.connection import check_address
from nrr_torch.cluster.workers import for_driver, with_hardware
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.holdout import hard_pairs
from nrr_torch.design.describe import explanation
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import MOST_RANK, Prior, Settings, options_among
from nrr_torch.errors import (
    NrrError,
    check_choice,
    check_whole,
    is_whole,
    names_nearest_keyword,
    warn,
)
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.models import choose_model, find_model, model_of, read_settings
from nrr_torch.run.prepare import prepare
from nrr_torch.validation import batches
from nrr_torch.validation.batches import at_rank
from nrr_torch.validation.commentary import Commentary
from nrr_torch.validation.jobs import HOLDOUTS, Jobs, draw_split, jobs_on_ray
from nrr_torch.validation.replication import prepare_half
from nrr_torch.validation.tables import Trial, Validation, tabulate

# A validation makes dozens of fits, so none is left to run until it converges.
_DRAWS = 500
_CHAINS = 2


class _Plan(NamedTuple):
    """What a validation will do."""

    schemes: list[str]
    splits: int  # of each scheme
    ranks: list[int]  # to compare, in increasing order, or none
    shuffles: int
    replications: int

    @property
    def _refits(self) -> int:
        """The fits with no edge hidden. Shuffles are compared with one of the real trait."""
        real_trait = 1 if self.shuffles else 0
        return real_trait + self.shuffles + self.replications

    @property
    def most_fits(self) -> int:
        """The fits of the model, if every rank is tried."""
        further_ranks = max(len(self.ranks) - 1, 0)
        return self.splits * (len(self.schemes) + further_ranks) + self._refits

    @property
    def jobs_at_once(self) -> int:
        """Each split has a job for the model, and one for its rivals."""
        return 2 * self.splits * len(self.schemes) + self._refits


@names_nearest_keyword
@torch_settings()
def validate(
    cohort: Cohort,
    trait: str | Sequence[str] | None = None,
    *,
    scheme: str = "both",
    splits: int = 5,
    ranks: Iterable[int] | None = None,
    shuffles: int = 0,
    replications: int = 0,
    progress: bool = True,
    ray: str | None = None,
    formula: str | None = None,
    adjust: str | Sequence[str] | None = None,
    categorical: str | Sequence[str] | None = None,
    group: str | None = None,
    fisher: bool = False,
    log: bool | float | None = None,
    drop_missing: bool = False,
    model: str | None = None,
    rank: int | None = None,
    dictionary: int | None = None,
    kappa: float | None = None,
    prior: Mapping[str, float] | Prior | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    max_sweeps: int | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    threads: int | None = None,
    backend: str = "auto",
) -> Validation:
    """Check the model on a cohort: does it predict hidden edges, ignore noise, and replicate?

    It scores held-out edges, compares ranks, refits with the trait shuffled, and replicates in
    halves. The keywords from `formula` on are those of `fit`. Unless they say otherwise, each fit
    is 2 chains of 500 draws, with the model's usual warm-up and thinning, and is not checked for
    convergence.

    Args:
        cohort: The networks. Any edge may be unobserved.
        trait: One or more columns of `cohort.traits`, as for `fit`.
        scheme: What is hidden in half the subjects: "random" (20% of the pairs), "hard" (the
            pairs present in over 20% and under 80% of subjects), or "both" in turn. Weighted
            edges have only the first.
        splits: How many times each scheme is drawn. With 0, no edges are hidden.
        ranks: Values of R = K to try in increasing order, until one gains little. The rest of
            the validation uses the rank that is chosen.
        shuffles: How many times to refit with the trait shuffled among the subjects, in a way
            that keeps its relation to the confounds, and keeps groups whole.
        replications: How many times to fit half the subjects and judge by the other half, beside
            per-edge regression.
        progress: Show each fit and its result on standard error.
        ray: Make the fits on Ray, several at a time: "local", "auto" or a cluster's address.

    Returns:
        The tables, which print as the output of `nrr validate`.

    Raises:
        NrrError: If the request or the cohort cannot be used, as when a split would hide no edge.
    """
    options = options_among(locals())
    options["model"], reason = choose_model(options | {"ranks": ranks}, cohort)
    settings, ranks_to_try = check_request(scheme, splits, ranks, shuffles, replications, options)
    if ray is not None:
        check_address(ray)

    # Whatever can be refused is refused now, in this process, before any job starts.
    local = settings if ray is None else for_driver(settings)
    # The highest rank needs the most memory.
    largest = at_rank(local, ranks_to_try[-1]) if ranks_to_try else local
    whole = prepare(cohort, largest, learn=False)
    schemes = _usable_schemes(whole, local, scheme, splits)
    for number in range(replications):
        prepare_half(whole, local, number)
    plan = _Plan(schemes, splits, ranks_to_try, shuffles, replications)

    commentary = Commentary(progress)
    with ExitStack() as stack:
        if ray is None:
            jobs = Jobs(whole, commentary)
        else:
            any_device = device is None and model_of(whole).prefers_gpu
            jobs = stack.enter_context(
                jobs_on_ray(ray, whole, settings, any_device, plan.jobs_at_once, commentary)
            )
        if formula:
            for line in explanation(whole):
                commentary.say(line)
        why = f" ({reason})" if reason else ""
        up_to = "up to " if plan.ranks else ""
        commentary.say(
            f"Validating the {settings.model} model{why}: "
            f"{up_to}{plan.most_fits} fit(s), {jobs.describe()}."
        )
        return _carry_out(plan, jobs, settings)


def _carry_out(plan: _Plan, jobs: Jobs, asked: Settings) -> Validation:
    """Choose any rank, make all the other fits at that rank, and tabulate the results."""
    # Each fit resolves the defaults for itself. The result reports those of the whole cohort.
    resolved = jobs.whole.settings
    settings = with_hardware(asked, resolved)

    trials: list[Trial] = []
    searched_scheme = plan.schemes[0] if plan.ranks else None
    if searched_scheme:
        rank, trials = batches.search_ranks(
            jobs, settings, searched_scheme, plan.splits, plan.ranks
        )
        settings = at_rank(settings, rank)
        resolved = at_rank(resolved, rank)

    # All the rest are started before any is waited for, so that no worker is left idle.
    pending_trials = []
    for scheme in plan.schemes:
        if scheme != searched_scheme:
            pending_trials.append(batches.start_model_trials(jobs, settings, scheme, plan.splits))
        pending_trials.append(batches.start_rival_trials(jobs, settings, scheme, plan.splits))
    pending_shuffles = batches.start_shuffles(jobs, settings, plan.shuffles)
    pending_replications = batches.start_replications(jobs, settings, plan.replications)

    for batch in pending_trials:
        trials += batch
    counts = list(pending_shuffles)
    halves = [row for rows in pending_replications for row in rows]
    return tabulate(
        resolved, trials, counts, searched=bool(plan.ranks), family=jobs.whole.family, halves=halves
    )


def check_request(
    scheme: Any, splits: Any, ranks: Any, shuffles: Any, replications: Any, options: dict[str, Any]
) -> tuple[Settings, list[int]]:
    """Refuse all that can be refused without the cohort. Gives the settings and the ranks."""
    check_choice("scheme", scheme, (*HOLDOUTS, "both"))
    check_whole("splits", splits, 0)
    check_whole("shuffles", shuffles, 0)
    check_whole("replications", replications, 0)
    if not splits and not shuffles and not replications:
        raise NrrError(
            "With no splits, shuffles or replications there is nothing to do. Ask for one of them."
        )
    given = {name: value for name, value in options.items() if value is not None}
    defaults = {"chains": _CHAINS}
    if "max_sweeps" not in given:
        defaults["draws"] = _DRAWS
    settings = read_settings(defaults | given)
    # Each split, shuffle and replication takes the next seed. Settings refuse too large a one.
    last_seed = settings.seed + max(splits - 1, shuffles, replications - 1)
    replace(settings, seed=last_seed)
    return settings, [] if ranks is None else _checked_ranks(ranks, settings, splits)


def _checked_ranks(ranks: Any, settings: Settings, splits: int) -> list[int]:
    """The ranks to compare, each once and in increasing order."""
    listed = list(ranks) if isinstance(ranks, Iterable) else []
    if not listed or not all(is_whole(rank) and 1 <= rank <= MOST_RANK for rank in listed):
        raise NrrError(
            f"ranks must list whole numbers from 1 to {MOST_RANK}, as in [1, 2, 3], not {ranks!r}."
        )
    find_model(settings.model).check(at_rank(settings, listed[0]))
    if settings.rank or settings.dictionary:
        raise NrrError("ranks chooses the rank and the dictionary. Give it, or give those.")
    if not splits:
        raise NrrError("ranks are compared on held-out edges. Give at least one split.")
    return sorted({int(rank) for rank in listed})


def _usable_schemes(whole: Problem, settings: Settings, scheme: str, splits: int) -> list[str]:
    """The schemes to run. Every split is drawn once, so that an empty one is refused at once."""
    if not splits:
        return []
    if scheme != "both":
        schemes = [scheme]
    elif whole.family.weighted:
        schemes = ["random"]
    elif not hard_pairs(whole.edges()).any():
        warn(
            "No pair is present in over 20% and under 80% of subjects, so the hard scheme is "
            "left out."
        )
        schemes = ["random"]
    else:
        schemes = ["random", "hard"]
    for name in schemes:
        for split in range(splits):
            draw_split(whole, settings, name, split)
    return schemes
