"""The list of commands. Each imports the library when it runs, so that --help answers at once."""

from typing import Any

import typer
from typer.core import TyperCommand

from nrr_torch.cli.decode import decode
from nrr_torch.cli.demo import demo
from nrr_torch.cli.doctor import doctor
from nrr_torch.cli.fit import fit
from nrr_torch.cli.inspect import inspect
from nrr_torch.cli.predict import predict, trajectory
from nrr_torch.cli.report import report
from nrr_torch.cli.resume import resume
from nrr_torch.cli.robustness import compare, heterogeneity, influence, power
from nrr_torch.cli.tables import export, table
from nrr_torch.cli.validate import validate
from nrr_torch.cli.writing_up import figure, measures, screen
from nrr_torch.errors import NrrError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def nrr() -> None:
    """Find which brain connections change with a trait, how, and how sure that is."""


class _EachFlagOnce(TyperCommand):
    """A command that refuses a flag's second value, which would silently replace the first."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, in_order = self.make_parser(ctx).parse_args(list(args))
        for parameter in in_order:
            takes_one = not parameter.multiple and not getattr(parameter, "is_flag", False)
            if takes_one and in_order.count(parameter) > 1:
                raise NrrError(f"{parameter.opts[0]} is given more than once. Give it one value.")
        return super().parse_args(ctx, args)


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
    decode,
    compare,
    heterogeneity,
    influence,
    power,
    measures,
    screen,
    figure,
    validate,
    doctor,
)
for command in _COMMANDS:
    app.command(cls=_EachFlagOnce)(command)
