"""The stages of a fit that come before sampling: its design, its estimates and its noise."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from nrr_torch.cohort import concerns
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.copies import check_copies
from nrr_torch.cohort.holdout import choose_held_out
from nrr_torch.cohort.levels import numbers_name_levels
from nrr_torch.cohort.skew import has_fibre_weights, least_weight, log_unit
from nrr_torch.cohort.soundness import check_networks
from nrr_torch.cohort.trait import (
    check_codes,
    check_columns,
    check_independent,
    lacking,
    only_trait,
)
from nrr_torch.design.basis import Basis
from nrr_torch.design.build import make_design
from nrr_torch.design.families import find_family
from nrr_torch.design.groups import read_groupings
from nrr_torch.design.lack_of_fit import check_confounds_are_smooth
from nrr_torch.design.problem import Problem, Scale, varies
from nrr_torch.design.settings import Settings
from nrr_torch.design.terms import Design
from nrr_torch.errors import NrrError, counted, listing, warn
from nrr_torch.estimates.generalised import Regression
from nrr_torch.kernels.choose import choose_backend, find_device, torch_threads, usable_cores
from nrr_torch.models import find_model, model_of
from nrr_torch.models.protocol import RunLength
from nrr_torch.permutation.resolution import check_testable
from nrr_torch.results.findings import FDR
from nrr_torch.run.memory import check_learning


def pose(cohort: Cohort, settings: Settings, holdout: Any = None, refit: bool = False) -> Problem:
    """The problem to fit: the design, with every default resolved and every check made.

    A `refit` does not repeat the warnings about the cohort, or the search for copies.
    """
    model = find_model(settings.model)
    model.check(settings)
    device = find_device(settings.device)
    check_networks(cohort, settings.fisher)
    settings = _resolve_columns(cohort, settings)
    settings = _with_numbered_levels(cohort, settings)
    if settings.drop_missing:
        cohort, holdout = _without_lacking(cohort, settings, holdout)
    if not refit:
        _check_values(cohort, settings)

    # LAPACK's last digits depend on the thread count, and the chains would follow them.
    with torch_threads(1):
        design = make_design(cohort, settings, model.coding)
    settings = replace(settings, log=_resolve_log(cohort, settings))
    held_out = None if holdout is None else choose_held_out(cohort, holdout, settings.seed)
    family = find_family(cohort.family, settings.fisher, settings.log)

    groupings = read_groupings(cohort, settings.parsed)
    outermost = groupings[0].name if groupings else None
    settings = replace(settings, group=settings.group or outermost)
    settings = model.resolve(settings, family, design)
    settings = replace(
        _resolve_length(settings, model.run_length),
        kappa=_only_kappa(design),
        threads=settings.threads or usable_cores(),
        backend=choose_backend(settings.backend, device),
    )

    problem = Problem(cohort, settings, design, held_out)
    edges = problem.edges()
    _check_edges(edges)
    if not refit:
        check_copies(cohort, problem.layout.group)
        for concern in (*concerns.about_whole_cohort(cohort), *concerns.about_subjects(cohort)):
            warn(concern)
    with torch_threads(1):
        problem = replace(problem, scale=Scale.of(edges, family))
    if not refit:
        check_confounds_are_smooth(problem, edges)
    if model.gated:
        check_testable(problem, FDR)
    model(problem).check_device()
    return problem


def regress(problem: Problem) -> Regression | None:
    """The regression of every edge, if the model is fitted to its estimates."""
    check_learning(problem)
    model = model_of(problem)
    with torch_threads(model.torch_threads()):
        return model.regress()


def learn_noise(problem: Problem, regression: Regression | None) -> Problem:
    """The problem, with the constants that its model learns before sampling."""
    model = model_of(problem)
    with torch_threads(model.torch_threads()):
        return replace(problem, learned=model.learn(regression))


def prepare(
    cohort: Cohort, settings: Settings, holdout: Any = None, learn: bool = True, refit: bool = False
) -> Problem:
    """All three stages. A problem that will not be sampled need not `learn`."""
    problem = pose(cohort, settings, holdout, refit)
    return learn_noise(problem, regress(problem)) if learn else problem


def _resolve_length(settings: Settings, usual: RunLength) -> Settings:
    warmup = usual.warmup if settings.warmup is None else settings.warmup
    thin = settings.thin or usual.thin
    budget = settings.max_sweeps
    if settings.draws is None:
        budget = budget or warmup + max(usual.budget, usual.most_draws * thin)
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


def _resolve_log(cohort: Cohort, settings: Settings) -> float | bool:
    """The unit of the log scale, or False for none."""
    log = settings.log
    if log is None:
        is_wanted = not settings.fisher and has_fibre_weights(cohort)
        if is_wanted:
            warn(
                "These weights are skewed as fibre counts are, so they are fitted on a log scale. "
                "To fit them as they are, give --no-log (log=False)."
            )
        return is_wanted and log_unit(cohort)
    if log is False:
        return False
    lower_limit = 0.0 if log is True else -log
    least = least_weight(cohort)
    if cohort.family != "continuous" or settings.fisher or least < lower_limit:
        raise NrrError(
            "A log scale is for continuous weights that are never negative, and not for "
            "correlations. Counts have one already. Leave out --log (log=)."
        )
    return log_unit(cohort) if log is True else log


def _resolve_columns(cohort: Cohort, settings: Settings) -> Settings:
    check_columns(cohort, [*settings.columns, *settings.categorical])
    formula = settings.parsed
    if formula.response in cohort.traits:
        raise NrrError(
            f"The formula has the trait {formula.response!r} before its ~, but the networks are "
            "always the response. Put every trait after the ~, or leave the ~ out."
        )
    if not settings.traits:
        settings = replace(settings, trait=only_trait(cohort, settings.columns))
    for name in settings.categorical:
        if name not in settings.columns or name in formula.groups:
            raise NrrError(f"{name!r} is marked as categorical, but is not a trait or in adjust.")
    repeats = cohort.repeats
    # A subset may have kept one scan of each person.
    one_each = repeats in cohort.traits and cohort.traits[repeats].is_unique
    if repeats and not one_each and not formula.groups:
        way_out = f"Give --group {repeats} (group={repeats!r})."
        if settings.formula:
            way_out = f"Add (1 | {repeats}) to the formula."
        raise NrrError(
            "Some of these networks are scans of the same person, who must not count as several "
            f"people. {way_out}"
        )
    return settings


def _with_numbered_levels(cohort: Cohort, settings: Settings) -> Settings:
    """The settings, with a column such as `site` marked as categorical if it holds numbers."""
    formula = settings.parsed
    # A formula's s(x) or within(x) says that x is a number.
    settled = [*settings.categorical, *formula.groups]
    for variable in formula.variables:
        if variable.categorical or variable.part or (variable.curve and settings.formula):
            settled.append(variable.column)
    open_columns = [name for name in settings.columns if name not in settled]
    numbered = [name for name in open_columns if numbers_name_levels(cohort.traits[name])]
    for name in numbered:
        warn(
            f"The numbers in {name!r} were taken as the names of {cohort.traits[name].nunique()} "
            "levels. If they are amounts, give the column another name."
        )
    return replace(settings, categorical=(*settings.categorical, *numbered))


def _without_lacking(cohort: Cohort, settings: Settings, holdout: Any) -> tuple[Cohort, Any]:
    """The subjects who have every value, and their part of a holdout mask."""
    kept = ~lacking(cohort, settings.columns)
    if kept.all() or not kept.any():
        return cohort, holdout
    dropped = cohort.traits.index[~kept]
    unit = "scan" if settings.parsed.groups else "subject"
    note = f"Left out {counted(len(dropped), unit)} with a missing value: {listing(dropped, 50)}."
    warn(note)
    fewer = cohort.subset(kept)
    fewer.notes = [*cohort.notes, note]
    if getattr(holdout, "shape", None) == cohort.networks.shape:
        holdout = holdout[kept.tolist()]
    return fewer, holdout


def _check_values(cohort: Cohort, settings: Settings) -> None:
    formula = settings.parsed
    categorical = [variable.column for variable in formula.variables if variable.categorical]
    with_levels = [*settings.categorical, *formula.groups, *categorical]
    check_codes(cohort, settings.columns, as_levels=with_levels)
    check_independent(cohort, formula.groups, set(settings.columns) - set(formula.groups))


def _only_kappa(design: Design) -> float | None:
    """The kappa of the only curve of interest, if there is just one."""
    kappas = {
        factor.name: factor.basis.kappa
        for factor in design.factors
        if not factor.confound and isinstance(factor.basis, Basis)
    }
    return kappas.popitem()[1] if len(kappas) == 1 else None


def _check_edges(edges: Tensor) -> None:
    if edges.isnan().all():
        raise NrrError("No edge is observed: all are NaN or held out. Mark an absent edge with 0.")
    if not varies(edges).any():
        raise NrrError("Every subject has the same network. Check that each has a file of its own.")
