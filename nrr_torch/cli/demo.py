"""`nrr demo`: a simulated study, from data to report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from nrr_torch.cli.fit import Overwrite, ShowProgress, fit_and_tell
from nrr_torch.cli.options import takes_fit_options
from nrr_torch.errors import NrrError

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from nrr_torch.cohort.cohort import Cohort

# Within the run directory, whose own regions.csv is a table of results.
_RAW_FILES = "simulated"


class _Study(NamedTuple):
    cohort: "Cohort"
    defaults: dict[str, Any]  # keywords of the fit, which the user's flags override
    truth: "np.ndarray | None"  # each pair's sign of change with age  [V, V]


@takes_fit_options
def demo(
    options: dict[str, Any],
    family: Annotated[
        str | None,
        typer.Option(
            help="The simulated edges: continuous (correlations), count or binary. Default: "
            "continuous, or binary if a flag asks for a latent model.",
            metavar="NAME",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="The run directory. Default: a new runs/demo.", metavar="FOLDER"),
    ] = None,
    overwrite: Overwrite = False,
    progress: ShowProgress = True,
) -> None:
    """Fit a simulated study of age, and say how much of its known effect was found.

    The study's raw files are saved too, to try the other commands on. --seed draws another study.
    With --model paper, it is the paper's own simulation of binary edges.
    """
    if out is None:
        out = _default_folder(overwrite)
    raw_files = out / _RAW_FILES
    if raw_files.exists() and not overwrite:
        raise NrrError(
            f"{raw_files} exists, and the demo would write its files there. Choose another --out, "
            "or replace them with --overwrite."
        )

    study = _paper_study(family) if _asks_for_paper(options) else _age_study(family, options)
    keywords = study.defaults | options | {"overwrite": overwrite, "progress": progress}
    fit = fit_and_tell(study.cohort, out, keywords)
    _write_raw_files(study.cohort, raw_files)
    print(f"Raw files: {raw_files} has connectomes/, participants.tsv and regions.csv")

    age_alone = fit.settings.traits == ("age",) and "categorical" not in options
    if study.truth is not None and age_alone:
        print(recovery(fit.trends(), study.truth))


def _default_folder(overwrite: bool) -> Path:
    """runs/demo, or if that is taken the first free one of runs/demo-2, runs/demo-3 and so on."""
    folder = Path("runs/demo")
    number = 1
    while folder.exists() and not overwrite:
        number += 1
        folder = Path(f"runs/demo-{number}")
    return folder


def _asks_for_paper(options: dict[str, Any]) -> bool:
    """Whether the flags name the paper's model, or x, which is the trait of its simulation."""
    columns = [*options.get("trait", ()), *options.get("categorical", ())]
    return options.get("model") == "paper" or "x" in columns


def _paper_study(family: str | None) -> _Study:
    from nrr_torch.cohort.simulation import simulate_study

    if family not in (None, "binary"):
        raise NrrError(
            f"The paper's simulation has binary edges, not {family} ones. Leave out --family, "
            "or --model paper."
        )
    defaults = {"model": "paper", "kappa": 0.01, "holdout": 0.2}
    return _Study(simulate_study(), defaults, truth=None)


def _age_study(family: str | None, options: dict[str, Any]) -> _Study:
    from nrr_torch.cohort.functional_simulation import simulate_correlations
    from nrr_torch.cohort.simulation import simulate_development
    from nrr_torch.models import read_settings

    seed = read_settings(options).seed
    defaults: dict[str, Any] = {}
    if "trait" not in options and "formula" not in options:
        defaults = {"trait": "age", "adjust": "motion"}
    if family is None:
        family = _default_family(options)

    if family == "continuous":
        cohort, truth = simulate_correlations(seed)
        defaults["fisher"] = True
    else:
        cohort, truth = simulate_development(family, seed)
    return _Study(cohort, defaults, truth)


def _default_family(options: dict[str, Any]) -> str:
    """Continuous, unless the flags ask for a latent model, which seldom converges on weights."""
    latent_flags = options.keys() & {"rank", "dictionary", "prior"}
    latent = bool(latent_flags) or options.get("model") == "calibrated"
    return "binary" if latent and "fisher" not in options else "continuous"


def _write_raw_files(cohort: "Cohort", folder: Path) -> None:
    """Save a cohort as a pipeline would: a matrix for each subject, and two tables."""
    import numpy as np

    from nrr_torch.run.store.files import writing

    subjects = [f"sub-{number:03}" for number in range(1, len(cohort) + 1)]
    matrices = folder / "connectomes"
    with writing(folder):
        matrices.mkdir(parents=True, exist_ok=True)
        # The study that is being replaced may have had more subjects.
        for old_matrix in matrices.glob("sub-*.csv"):
            old_matrix.unlink()
        for subject, network in zip(subjects, cohort.networks.numpy(), strict=True):
            np.savetxt(matrices / f"{subject}.csv", network, fmt="%.7g", delimiter=",")
        participants = cohort.traits.set_axis(subjects)
        participants.to_csv(folder / "participants.tsv", sep="\t", index_label="participant_id")
        cohort.regions.to_csv(folder / "regions.csv", index=False)


def recovery(edges: "pd.DataFrame", truth: "np.ndarray") -> str:
    """A sentence that scores a table of edges against each pair's true sign of change, [V, V]."""
    true_sign = truth[edges["source"], edges["target"]]
    found = edges["found"].to_numpy()
    right = found & (true_sign * edges["effect"].to_numpy() > 0)
    return (
        f"The truth: {(true_sign != 0).sum()} edges change with age. The fit found {right.sum()} "
        f"of them. False findings: {(found & ~right).sum()} of {found.sum()}."
    )
