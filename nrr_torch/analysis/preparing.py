"""From a cohort and settings to a problem: check everything, and fill in the defaults."""

from dataclasses import replace
from typing import Any, NamedTuple

from nrr_torch.analysis.posterior import Problem
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.holdout import choose_held_out
from nrr_torch.cohort.trait import check_networks, trait_name, trait_values
from nrr_torch.errors import NrrError
from nrr_torch.kernels.choose import (
    choose_backend,
    find_device,
    torch_threads,
    usable_cores,
)
from nrr_torch.model.basis import BASES, default_kappa
from nrr_torch.model.settings import Settings


class _Defaults(NamedTuple):
    rank: int
    dictionary: int | None  # None: the same as the rank


_DEFAULTS = {"paper": _Defaults(5, None), "calibrated": _Defaults(6, 12)}
_WARMUP, _THIN = 1000, 4
# A run without `draws` may take this many sweeps after its warm-up, or else this many draws.
_BUDGET, _LEAST_DRAWS = 12_000, 1000


def _settle_length(settings: Settings) -> Settings:
    warmup, thin = _WARMUP if settings.warmup is None else settings.warmup, settings.thin or _THIN
    budget = settings.max_sweeps
    if settings.draws is None:
        budget = budget or warmup + max(_BUDGET, _LEAST_DRAWS * thin)
        if budget < warmup + thin:
            raise NrrError(
                f"max_sweeps = {budget} leaves no draw after {warmup} sweeps of warm-up. "
                "Raise max_sweeps, or lower warmup."
            )
    elif budget is not None:
        raise NrrError(
            "draws fixes the length of the run, and max_sweeps bounds a run that goes on until it "
            "converges. Give one of the two."
        )
    return replace(settings, warmup=warmup, thin=thin, max_sweeps=budget)


def prepare(cohort: Cohort, settings: Settings, holdout: Any = None) -> Problem:
    """Check everything that can be checked before sampling, and settle the defaults."""
    device = find_device(settings.device)
    check_networks(cohort)
    name = trait_name(cohort, settings.trait)
    trait = trait_values(cohort, name)
    held_out = None if holdout is None else choose_held_out(cohort, holdout, settings.seed)
    defaults = _DEFAULTS[settings.model]
    rank = settings.rank or defaults.rank
    kappa = settings.kappa or default_kappa(trait)
    settings = replace(
        _settle_length(settings),
        trait=name,
        rank=rank,
        dictionary=settings.dictionary or defaults.dictionary or rank,
        kappa=kappa,
        threads=settings.threads or usable_cores(),
        backend=choose_backend(settings.backend, device),
    )
    # LAPACK's last digits depend on the thread count, and the chains would follow them.
    with torch_threads(1):
        problem = Problem(cohort, settings, BASES[settings.model].of(trait, kappa), held_out)
    if problem.edges().isnan().all():
        raise NrrError("No edge is observed: all are NaN or held out. Mark an absent edge with 0.")
    return problem
