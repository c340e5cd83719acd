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
    latent_keywords = [name for name in _LATENT if options.get(name) is not None]
    random_terms = design.parsed.beyond_one_intercept
    if random_terms and not latent_keywords:
        return "marginal", f"since only it can fit {random_terms}"

    weighted_families = [family.name for family in FAMILIES if family.weighted]
    if getattr(cohort, "family", None) in weighted_families:
        if latent_keywords:
            return "calibrated", f"since only a latent model takes {latent_keywords[0]}"
        return "marginal", "the default for weighted edges"
    if not latent_keywords and isinstance(cohort, Cohort) and is_thresholded_correlation(cohort):
        return "marginal", "since these edges vary together as thresholded correlations do"
    return "calibrated", "the default for binary edges"


def settings_for(model: str, options: Mapping[str, Any]) -> Settings:
    """One model's settings from keywords, with all the checks that need no data."""
    settings = Settings.from_options({**options, "model": model})
    find_model(model).check(settings)
    return settings


def read_settings(options: Mapping[str, Any]) -> Settings:
    """`settings_for` the model that the keywords alone choose."""
    model, _ = choose_model(options, None)
    return settings_for(model, options)
