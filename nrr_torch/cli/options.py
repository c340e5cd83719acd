"""What commands share: a run's folder, and the model's and the sampler's flags."""

import inspect
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from nrr_torch.errors import NrrError

Run = Annotated[Path, typer.Argument(help="A fit's --out folder.", metavar="RUN")]
# The flags that decide what is tested.
DESIGN = ("trait", "formula", "adjust", "categorical", "group", "drop_missing", "model")
# Those of a command that runs no sampler.
WITHOUT_SAMPLING = (
    *("trait", "adjust", "categorical", "group", "fisher", "log", "drop_missing"),
    *("seed", "device", "threads"),
)


def _model(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel="Model", show_default=False
    )


def _sampler(text: str, metavar: str = "N") -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Sampler", show_default=False)


def _options(
    trait: Annotated[list[str] | None, _model("A trait's column. May be repeated.", "NAME")] = None,
    formula: Annotated[
        str | None,
        _model("In place of --trait, as in 's(age) * diagnosis + (1 + age | subject)'.", "TEXT"),
    ] = None,
    adjust: Annotated[
        list[str] | None, _model("A confound's column. May be repeated.", "NAME")
    ] = None,
    categorical: Annotated[
        list[str] | None, _model("A column whose numbers name levels. May be repeated.", "NAME")
    ] = None,
    group: Annotated[
        str | None, _model("The column that a person's scans, or relatives, share.", "NAME")
    ] = None,
    fisher: Annotated[
        bool | None, _model("Fit correlations on Fisher's z scale.", None, "--fisher")
    ] = None,
    log: Annotated[
        bool | None,
        _model(
            "Fit weights on a log scale. Default: if skewed like counts.", None, "--log/--no-log"
        ),
    ] = None,
    drop_missing: Annotated[
        bool | None, _model("Drop the subjects who lack a value.", None, "--drop-missing")
    ] = None,
    model: Annotated[
        str | None, _model("marginal, calibrated or paper. Default: by the edges.", "NAME")
    ] = None,
    rank: Annotated[int | None, _model("R, the latent dimensions.", "N")] = None,
    dictionary: Annotated[int | None, _model("K, the dictionary's size.", "N")] = None,
    kappa: Annotated[
        float | None, _model("The GP's decay, in the trait's units. Default: from its spread.", "X")
    ] = None,
    prior: Annotated[
        list[str] | None, _model("A prior's constant, as in a=2. May be repeated.", "NAME=X")
    ] = None,
    chains: Annotated[int | None, _sampler("Default: 4.")] = None,
    warmup: Annotated[int | None, _sampler("Sweeps dropped at the start.")] = None,
    draws: Annotated[
        int | None, _sampler("Draws kept in each chain. Default: until the chains agree.")
    ] = None,
    thin: Annotated[int | None, _sampler("Sweeps from one draw to the next.")] = None,
    max_sweeps: Annotated[int | None, _sampler("The budget when --draws is not given.")] = None,
    seed: Annotated[int | None, _sampler("Default: 0.")] = None,
    device: Annotated[
        str | None, _sampler("cpu (the default), cuda, cuda:N or mps.", "NAME")
    ] = None,
    threads: Annotated[int | None, _sampler("Default: every core.")] = None,
    backend: Annotated[
        str | None, _sampler("auto (the default), numba, triton, torch or polyagamma.", "NAME")
    ] = None,
) -> None:
    """Its signature is the list of flags. Each name is a keyword of `nrr.fit`."""


def _parse_prior(entries: list[str]) -> dict[str, float]:
    """The constants by name, from texts such as a=2."""
    prior = {}
    for entry in entries:
        name, _, value = entry.partition("=")
        try:
            prior[name.strip()] = float(value)
        except ValueError:
            raise NrrError(f"--prior takes NAME=NUMBER, as in a=2, not {entry!r}.") from None
    return prior


def explain(cohort: Any, options: dict[str, Any]) -> list[str]:
    """What a fit with these flags would test. It is checked as the fit would be."""
    from nrr_torch.design.describe import explanation
    from nrr_torch.models import choose_model, read_settings
    from nrr_torch.run.prepare import prepare

    model, _ = choose_model(options, cohort)
    design = {name: options.get(name) for name in DESIGN}
    settings = read_settings(design | {"model": model})
    return explanation(prepare(cohort, settings, learn=False))


def set_parameters(command: Callable[..., None], parameters: Iterable[inspect.Parameter]) -> None:
    """Give a command the signature from which Typer makes its arguments and flags."""
    # Only keywords may come in any order, whether or not they have defaults.
    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    command.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in keywords}


def takes_fit_options(
    command: Callable[..., None], only: Collection[str] | None = None
) -> Callable[..., None]:
    """Put a fit's flags, or `only` some, in place of a command's parameter `options`.

    That parameter receives the flags that were given, as keywords of `nrr.fit`.
    """
    all_flags = inspect.signature(_options).parameters.values()
    flags = [flag for flag in all_flags if only is None or flag.name in only]
    parameters = inspect.signature(command).parameters.values()
    own_parameters = [parameter for parameter in parameters if parameter.name != "options"]

    @wraps(command)
    def run(**arguments: Any) -> None:
        values = {flag.name: arguments.pop(flag.name) for flag in flags}
        given = {name: value for name, value in values.items() if value is not None}
        if "prior" in given:
            given["prior"] = _parse_prior(given["prior"])
        command(options=given, **arguments)

    set_parameters(run, [*own_parameters, *flags])
    return run
