"""`nrr validate`."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nrr_torch.cli.fit import OnRay
from nrr_torch.cli.inputs import reads_cohort
from nrr_torch.cli.options import takes_fit_options
from nrr_torch.design.settings import MOST_RANK
from nrr_torch.errors import NrrError

if TYPE_CHECKING:
    from nrr_torch.cohort.cohort import Cohort
    from nrr_torch.validation.tables import Validation

_SUMMARY = "validation.json"
_RANK_OR_RANGE = re.compile(r"\s*(?P<first>\d{1,9})\s*(?:-\s*(?P<last>\d{1,9})\s*)?")


@reads_cohort
@takes_fit_options
def validate(
    load_cohort: Callable[[], "Cohort"],
    options: dict[str, Any],
    scheme: Annotated[
        str,
        typer.Option(
            help="What to hide in half the subjects: random (20% of pairs), hard, or both in turn.",
            metavar="NAME",
        ),
    ] = "both",
    splits: Annotated[
        int, typer.Option(help="Repeats of each scheme. 0 hides no edges.", metavar="N")
    ] = 5,
    ranks: Annotated[
        str | None,
        typer.Option(help="Choose R = K from these, as in 1-6 or 2,4,8.", metavar="LIST"),
    ] = None,
    shuffles: Annotated[
        int, typer.Option(help="Refit this many times with the trait shuffled.", metavar="N")
    ] = 0,
    replications: Annotated[
        int,
        typer.Option(help="Fit half the subjects this often, and judge by the rest.", metavar="N"),
    ] = 0,
    out: Annotated[
        Path | None, typer.Option(help="Also write the tables here, as CSV.", metavar="FOLDER")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a validation that is in --out.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")] = False,
    progress: Annotated[bool, typer.Option(help="Show each fit as it is made.")] = True,
    ray: OnRay = None,
) -> None:
    """Score predictions of hidden edges, choose a rank, look for findings in noise, replicate.

    It does not predict the trait: nrr decode does. Its defaults differ from a fit's:
    --chains 2 --draws 500.
    """
    from nrr_torch.validation import validate as validation

    listed_ranks = None if ranks is None else _parse_ranks(ranks)
    validation.check_request(scheme, splits, listed_ranks, shuffles, replications, options)
    if out is not None:
        out = out.expanduser()
        _check_free(out, overwrite)
    cohort = load_cohort()
    typer.echo("\n  ".join([f"Read {cohort!r}", *cohort.notes]), err=True)
    result = validation.validate(
        cohort,
        scheme=scheme,
        splits=splits,
        ranks=listed_ranks,
        shuffles=shuffles,
        replications=replications,
        progress=progress,
        ray=ray,
        **options,
    )
    print(_as_json(result) if as_json else result, flush=True)
    if out is not None:
        # The fits take long enough for another command to have used the folder.
        _check_free(out, overwrite)
        _write(result, out)
        typer.echo(f"Tables: {out}", err=True)


def _parse_ranks(text: str) -> list[int]:
    """The ranks in a text such as 1-6 or 2,4,8."""
    refusal = NrrError(
        f"--ranks takes ranks from 1 to {MOST_RANK}, as in 1-6 or 2,4,8, not {text!r}."
    )
    ranks: list[int] = []
    for part in text.split(","):
        match = _RANK_OR_RANGE.fullmatch(part)
        if not match:
            raise refusal
        first = int(match["first"])
        last = int(match["last"] or first)
        if not 1 <= first <= last <= MOST_RANK:
            raise refusal
        ranks += range(first, last + 1)
    return ranks


def _as_json(result: "Validation") -> str:
    return json.dumps(result.summary(), indent=2, allow_nan=False)


def _holds_validation(folder: Path) -> bool:
    try:
        return "shuffle_summary" in json.loads((folder / _SUMMARY).read_text("utf-8"))
    except (OSError, ValueError, TypeError):
        return False


def _check_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or in which something would be lost unasked."""
    from nrr_torch.run.store.files import check_writable
    from nrr_torch.validation.tables import TABLES

    check_writable(folder)
    if _holds_validation(folder):
        if overwrite:
            return
        raise NrrError(
            f"{folder} already holds a validation. Choose another folder, or replace it with "
            "--overwrite."
        )
    names = [_SUMMARY, *(f"{table}.csv" for table in TABLES)]
    clashes = [name for name in names if (folder / name).exists()]
    if clashes:
        raise NrrError(
            f"{folder} holds no validation, but one would replace its {', '.join(clashes)}. "
            "Choose another folder."
        )


def _write(result: "Validation", folder: Path) -> None:
    from nrr_torch.run.store.files import write_csv, writing
    from nrr_torch.validation.tables import TABLES

    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _SUMMARY).write_text(_as_json(result) + "\n", "utf-8")
        for name in TABLES:
            path = folder / f"{name}.csv"
            # An earlier validation's table must not pass for this one's.
            path.unlink(missing_ok=True)
            table = getattr(result, name)
            if len(table):
                write_csv(table, path)
