"""The models, by name. Nothing above this package asks which one it has."""

from collections.abc import Mapping
from typing import Any

from nrr_torch.cohort.closure import is_thresholded_correlation
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.design.families import FAMILIES
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.errors import check_choice
from nrr_torch.models.latent.model import CalibratedModel, PaperModel
from nrr_torch.models.marginal.model import MarginalModel
from nrr_torch.models.protocol import Model

MODELS: dict[str, type[Model]] = {
    "calibrated": CalibratedModel,
    "marginal": MarginalModel,
    "paper": PaperModel,
}
# Only the latent models take these keywords.
_LATENT = ("rank", "dictionary", "prior", "ranks")


def find_model(name: str) -> type[Model]:
    check_choice("model", name, MODELS)
    return MODELS[name]


def model_of(problem: Problem) -> Model:
    return find_model(problem.settings.model)(problem)


def choose_model(options: Mapping[str, Any], cohort: Any) -> tuple[str, str]:
    """The model for a user's keywords, and unless they name it, why it was taken."""
    if options.get("model") is not None:
        return options["model"], ""
    design = Settings.from_options({name: options.get(name) for name in ("formula", "group")})
    latent = [name for name in _LATENT if options.get(name) is not None]
    if (random := design.parsed.beyond_one_intercept) and not latent:
        return "marginal", f"since only it can fit {random}"
    if not any(x.weighted and x.name == getattr(cohort, "family", None) for x in FAMILIES):
        if not latent and isinstance(cohort, Cohort) and is_thresholded_correlation(cohort):
            return "marginal", "since these edges vary together as thresholded correlations do"
        return "calibrated", "the default for binary edges"
    if latent:
        return "calibrated", f"since only a latent model takes {latent[0]}"
    return "marginal", "the default for weighted edges"


def read_settings(options: Mapping[str, Any]) -> Settings:
    """Settings from keywords, with all the checks that need no data."""
    settings = Settings.from_options({**options, "model": choose_model(options, None)[0]})
    find_model(settings.model).check(settings)
    return settings
