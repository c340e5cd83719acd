"""The arguments and flags that every command which reads a cohort shares."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nrr_torch.cli.options import set_parameters

if TYPE_CHECKING:
    from nrr_torch.cohort.cohort import Cohort


def _flag(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel="Input", show_default=False
    )


def _inputs(
    networks: Annotated[
        list[str],
        typer.Argument(
            help="A file, a folder, a glob or a BIDS derivatives tree.", metavar="NETWORKS"
        ),
    ],
    traits: Annotated[
        list[str] | None,
        _flag("A table of the subjects: CSV, TSV or xlsx. Several are joined by id.", "FILE"),
    ] = None,
    regions: Annotated[
        list[str] | None,
        _flag("A table of the regions, a .node file or an atlas image. May be repeated.", "FILE"),
    ] = None,
    directed: Annotated[
        bool | None,
        _flag("Keep the two directions of each pair apart.", None, "--directed/--undirected"),
    ] = None,
    family: Annotated[
        str | None, _flag("binary, count or continuous. Inferred when left out.", "KIND")
    ] = None,
    threshold: Annotated[
        float | None, _flag("Make edges binary: present where the weight is above this.", "X")
    ] = None,
    density: Annotated[
        float | None,
        _flag("Make edges binary: keep this share of each subject's strongest pairs.", "X"),
    ] = None,
    connectivity: Annotated[
        str | None,
        _flag(
            "The files are time series. Take their correlation or 'partial correlation'.", "KIND"
        ),
    ] = None,
    time_axis: Annotated[
        str | None, _flag("The frames of a time series are its: rows or columns.", "AXIS")
    ] = None,
    normalise: Annotated[
        str | None, _flag("Divide each network by its total, or subtract its mean.", "total|mean")
    ] = None,
    keep: Annotated[
        float | None, _flag("Analyse only this share of pairs: the strongest on average.", "X")
    ] = None,
    symmetrize: Annotated[
        str | None,
        _flag("Combine the two directions: mean, max, min, sum, abs, lower or upper.", "HOW"),
    ] = None,
    transpose: Annotated[
        bool, _flag("Rows are targets. Implies --directed.", None, "--transpose")
    ] = False,
    shared_labels: Annotated[
        bool, _flag("Keep the labels that rows and columns share.", None, "--shared-labels")
    ] = False,
    omitted: Annotated[
        str | None, _flag("An empty cell or an unlisted edge is: absent or unobserved.", "KIND")
    ] = None,
    match: Annotated[
        list[str] | None,
        _flag("Keep the files whose paths hold this, such as ses-1. May be repeated.", "TEXT"),
    ] = None,
    exclude: Annotated[
        list[str] | None, _flag("Leave this subject or scan out. May be repeated.", "ID")
    ] = None,
    repeats: Annotated[
        bool, _flag("Keep every scan of each subject. Fit with --group subject.", None, "--repeats")
    ] = False,
    missing: Annotated[
        list[str] | None,
        _flag("A code for a missing trait value, as in -9999 or iq=99. May be repeated.", "CODE"),
    ] = None,
    real: Annotated[
        list[str] | None,
        _flag("A trait value that looks like such a code, but is real. May be repeated.", "X"),
    ] = None,
    session_column: Annotated[
        str | None, _flag("With --repeats, the trait table's column of sessions.", "NAME")
    ] = None,
    id_column: Annotated[
        str | None, _flag("The trait table's column of subject ids.", "NAME")
    ] = None,
    id_pattern: Annotated[
        str | None, _flag("Its first group is the subject's id in a file's path.", "REGEX")
    ] = None,
    by_position: Annotated[
        bool, _flag("The traits are in the networks' order.", None, "--by-position")
    ] = False,
    regions_by_position: Annotated[
        bool, _flag("The region table is in the networks' order.", None, "--regions-by-position")
    ] = False,
    key: Annotated[
        str | None,
        _flag("The variable or sheet with the networks. With *, each match is a subject.", "NAME"),
    ] = None,
    weight: Annotated[
        str | None, _flag("The column or attribute with the edges' weights.", "NAME")
    ] = None,
    layout: Annotated[
        str | None, _flag("What a text file is: matrix, labelled or edges.", "KIND")
    ] = None,
    vector_order: Annotated[
        str | None,
        _flag("Vectors are: lower, upper, lower-diagonal, upper-diagonal or full.", "ORDER"),
    ] = None,
    subject_axis: Annotated[
        str | None, _flag("An array's axis of subjects: first or last.", "AXIS")
    ] = None,
    first_region: Annotated[
        int | None, _flag("Edge lists count regions from: 0 or 1.", "N")
    ] = None,
    traits_sheet: Annotated[
        str | None, _flag("The workbook's sheet with the traits.", "NAME")
    ] = None,
    regions_sheet: Annotated[
        str | None, _flag("The workbook's sheet with the regions.", "NAME")
    ] = None,
    encoding: Annotated[
        str | None, _flag("For text that is not Unicode, such as cp1252.", "NAME")
    ] = None,
    decimal: Annotated[
        str | None, _flag("The decimal mark, where in doubt: point or comma.", "MARK")
    ] = None,
) -> None:
    """Its signature is the list of inputs. Each name is a keyword of `nrr.load`."""


def _parse_missing(entries: list[str]) -> dict[str | None, list[str]]:
    """Each column's codes, from texts such as iq=98,99. Those under None are every column's."""
    codes_by_column: dict[str | None, list[str]] = {}
    for entry in entries:
        column, _, codes = entry.rpartition("=")
        codes_by_column.setdefault(column or None, []).extend(codes.split(","))
    return codes_by_column


def _load(given: dict[str, Any]) -> "Cohort":
    from nrr_torch.io import load

    keywords = dict(given)
    # The library would take a list of texts with no usual extension as the regions' names.
    keywords["regions"] = [Path(text) for text in given["regions"]] if given["regions"] else None
    keywords["missing"] = _parse_missing(given["missing"] or [])
    keywords["real"] = [value for entry in given["real"] or [] for value in entry.split(",")]
    return load(**keywords)


def reads_cohort(command: Callable[..., None]) -> Callable[..., None]:
    """Put the inputs in place of a command's first parameter.

    That parameter receives a function which loads the cohort, so that the command can check its
    own options before any file is read.
    """
    inputs = inspect.signature(_inputs).parameters
    loader, *own_parameters = inspect.signature(command).parameters.values()
    clashes = inputs.keys() & {parameter.name for parameter in own_parameters}
    if clashes:
        raise TypeError(f"{command.__name__} reuses the input flags {sorted(clashes)}")

    @wraps(command)
    def run(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in inputs}
        arguments[loader.name] = partial(_load, given)
        command(**arguments)

    networks, *flags = inputs.values()
    set_parameters(run, [networks, *own_parameters, *flags])
    return run
