"""The list of commands. Each imports the library when it runs, so that --help answers at once."""

import typer

from nrr_torch.cli.demo import demo
from nrr_torch.cli.doctor import doctor
from nrr_torch.cli.fit import fit
from nrr_torch.cli.inspect import inspect
from nrr_torch.cli.predict import predict, trajectory
from nrr_torch.cli.report import report
from nrr_torch.cli.resume import resume
from nrr_torch.cli.tables import export, table
from nrr_torch.cli.validate import validate

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def nrr() -> None:
    """Find which brain connections change with a trait, how, and how sure that is."""


# In the order of --help.
_COMMANDS = (
    demo,
    inspect,
    fit,
    resume,
    report,
    table,
    export,
    predict,
    trajectory,
    validate,
    doctor,
)
for command in _COMMANDS:
    app.command()(command)
