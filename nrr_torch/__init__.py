"""Bayesian network-response regression: which brain connections change with a trait."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nrr_torch.errors import NrrError, NrrWarning

if TYPE_CHECKING:
    from nrr_torch.analyses.compare import compare
    from nrr_torch.analyses.decode import Decoding, decode
    from nrr_torch.analyses.estimators import NetworkClassifier, NetworkRegressor
    from nrr_torch.analyses.screen import screen
    from nrr_torch.api import fit, open_run, resume
    from nrr_torch.cohort.cohort import Cohort
    from nrr_torch.decoding.decoder import Decoder
    from nrr_torch.design.settings import Settings
    from nrr_torch.fitted import Fit
    from nrr_torch.io import load
    from nrr_torch.models.module import ExpectedNetworks
    from nrr_torch.results.diagnostics import Diagnostics
    from nrr_torch.results.embedding import Embedding
    from nrr_torch.results.prediction import Prediction
    from nrr_torch.run.monitor.traces import Update
    from nrr_torch.validation.tables import Validation
    from nrr_torch.validation.validate import validate

__version__: str
__all__ = [
    "Cohort",
    "Decoder",
    "Decoding",
    "Diagnostics",
    "Embedding",
    "ExpectedNetworks",
    "Fit",
    "NetworkClassifier",
    "NetworkRegressor",
    "NrrError",
    "NrrWarning",
    "Prediction",
    "Settings",
    "Update",
    "Validation",
    "__version__",
    "compare",
    "decode",
    "fit",
    "load",
    "open_run",
    "resume",
    "screen",
    "validate",
]

# Importing torch takes seconds, so each name is loaded from its module when it is first used.
_HOMES = {
    "Cohort": "cohort.cohort",
    "Decoder": "decoding.decoder",
    "Decoding": "analyses.decode",
    "Diagnostics": "results.diagnostics",
    "Embedding": "results.embedding",
    "ExpectedNetworks": "models.module",
    "Fit": "fitted",
    "NetworkClassifier": "analyses.estimators",
    "NetworkRegressor": "analyses.estimators",
    "Prediction": "results.prediction",
    "Settings": "design.settings",
    "Update": "run.monitor.traces",
    "Validation": "validation.tables",
    "compare": "analyses.compare",
    "decode": "analyses.decode",
    "fit": "api",
    "load": "io",
    "open_run": "api",
    "resume": "api",
    "screen": "analyses.screen",
    "validate": "validation.validate",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib import metadata

        try:
            return metadata.version("nrr-torch")
        except metadata.PackageNotFoundError:
            return "unknown"  # a source tree that was never installed
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_HOMES[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return list(__all__)
