"""`screen`."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.levels import numbers_name_levels
from nrr_torch.cohort.soundness import check_networks
from nrr_torch.cohort.trait import check_codes, check_columns, lacking, read_trait
from nrr_torch.design.basis import CentredBasis, LevelBasis, default_kappa
from nrr_torch.design.estimable import check_levels
from nrr_torch.design.settings import options_among
from nrr_torch.errors import NrrError, names_nearest_keyword
from nrr_torch.estimates.algebra import span, with_intercept, without
from nrr_torch.kernels.choose import torch_settings, torch_threads
from nrr_torch.models import settings_for
from nrr_torch.permutation.hypothesis import of_term
from nrr_torch.permutation.screening import Screened, screen_p
from nrr_torch.run.prepare import pose
from nrr_torch.validation.commentary import Commentary

# The design is checked as a fit's is, with random numbers in this column for its trait.
_STAND_IN = "any screened trait"
_FEWEST_VALUES = 10
_MOST_LEVELS = 8
_LEAST_LEFT = 0.002  # of a trait's variance, by the confounds
# Of a numeric trait's curve: nearly its line, and one bend.
_FUNCTIONS = 2


@names_nearest_keyword
@torch_settings()
def screen(
    cohort: Cohort,
    traits: str | Sequence[str],
    *,
    adjust: str | Sequence[str] | None = None,
    group: str | None = None,
    categorical: str | Sequence[str] | None = None,
    fisher: bool = False,
    log: bool | float | None = None,
    drop_missing: bool = False,
    seed: int = 0,
    device: str | torch.device | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Test many traits, each alone, for any effect on the network. See docs/writing-up.md.

    It is the test of `Fit.omnibus`, and samples nothing. Each trait is tested in the scans that
    have a value of it.

    Args:
        cohort: binary, count or continuous networks, directed or not. Any edge may be unobserved.
        traits: columns of `cohort.traits`, numeric or categorical.
        adjust, group, categorical, fisher, log, seed, device, threads: as for `fit`.
        drop_missing: leave out the subjects who lack a confound or a group.
        progress: show a progress bar on standard error.

    Returns:
        A DataFrame with a row for each `trait`. It has the `subjects` who have a value, the trait's
        own `p`, and `p_adjusted`, which holds the familywise error rate over all the rows.

    Raises:
        NrrError: If a trait is constant, or has too few values.
    """
    asked = settings_for("marginal", options_among(locals()) | {"trait": traits})
    names = asked.traits
    if not names:
        raise NrrError("Say which traits to screen (--trait, or traits=).")
    check_networks(cohort, fisher)
    check_columns(cohort, [*asked.columns, *asked.categorical])
    with_stand_in = copy(cohort)
    stand_in = np.random.default_rng(0).normal(size=len(cohort))
    with_stand_in.traits = cohort.traits.assign(**{_STAND_IN: stand_in})
    of_confounds = tuple(name for name in asked.categorical if name not in names)
    settings = replace(asked, trait=_STAND_IN, categorical=of_confounds, backend="torch")
    problem = pose(with_stand_in, settings)

    design = of_term(problem, _STAND_IN)
    people = problem.groupings[-1].codes if problem.groupings else torch.arange(len(problem.cohort))
    check_codes(problem.cohort, names, as_levels=asked.categorical)
    screened = [_read(problem.cohort, name, name in asked.categorical, people) for name in names]
    for name, trait in zip(names, screened, strict=True):
        _check_not_determined(name, trait, design.others)

    def track(numbers: Sequence[int]) -> Iterable[int]:
        return Commentary(progress).track(numbers, len(numbers), "Screening")

    with torch_threads(problem.settings.threads or 1):
        edges = problem.working_edges
        p, adjusted = screen_p(
            edges, design, screened, cohort.directed, asked.seed, track, problem.device
        )
    subjects = [len(people[trait.has_value].unique()) for trait in screened]
    return pd.DataFrame({"trait": names, "subjects": subjects, "p": p, "p_adjusted": adjusted})


def _read(cohort: Cohort, name: str, categorical: bool, people: torch.Tensor) -> Screened:
    """One trait's functions, in the scans that have a value."""
    has_value = torch.tensor(~lacking(cohort, [name]))
    if has_value.sum() < _FEWEST_VALUES:
        raise NrrError(
            f"The trait {name!r} has a value in only {int(has_value.sum())} scans, and a test "
            f"needs {_FEWEST_VALUES}. Leave it out."
        )
    with_value = copy(cohort)  # only its traits are read
    with_value.traits = cohort.traits[has_value.numpy()]
    trait = read_trait(with_value, name, categorical or numbers_name_levels(cohort.traits[name]))
    values = trait.values
    if trait.levels:
        check_levels(with_value, trait, people[has_value], _MOST_LEVELS)
        return Screened(LevelBasis.of(values, centred=True).at(values), has_value, curve=0)
    functions = CentredBasis.of(values, default_kappa(values)).first(_FUNCTIONS).at(values)
    return Screened(functions, has_value, curve=1)


def _check_not_determined(name: str, trait: Screened, others: torch.Tensor) -> None:
    straight = trait.functions[: trait.curve or None].T
    left = without(straight, span(with_intercept(others[:, trait.has_value])))
    if left.square().sum() < _LEAST_LEFT * straight.square().sum():
        raise NrrError(
            f"The confounds or the groups all but determine {name!r}, so its effect cannot be told "
            "from theirs. Leave it out, or adjust for less."
        )
