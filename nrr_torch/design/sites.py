"""Finding the column that says where each scan was made, when the user has not named one."""

from nrr_torch.cohort.levels import names_levels
from nrr_torch.cohort.trait import lacking
from nrr_torch.design.problem import Problem

_MOST_SITES = 60


def site_column(problem: Problem) -> str | None:
    """A column that is named like a site or a batch, or else a confound with several levels."""
    cohort = problem.cohort
    of_interest = [trait.name for trait in problem.design.traits]
    like_sites = [name for name in cohort.traits if names_levels(str(name))]
    confounds = [name for name, trait in problem.design.by_name.items() if len(trait.levels) > 2]
    for name in (*like_sites, *confounds):
        is_usable = name not in of_interest and not lacking(cohort, [name]).any()
        if is_usable and 1 < cohort.traits[name].nunique() <= _MOST_SITES:
            return name
    return None
