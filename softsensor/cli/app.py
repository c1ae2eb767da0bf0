"""The command table, and the one place where errors and warnings become messages."""

import sys
import warnings
from typing import Annotated

import typer

from softsensor import __version__
from softsensor.cli.compare import compare
from softsensor.cli.export import export
from softsensor.cli.fit import fit
from softsensor.cli.init import init
from softsensor.cli.inspect import inspect
from softsensor.cli.live import live
from softsensor.cli.predict import predict
from softsensor.cli.pull import pull
from softsensor.cli.reproduce import reproduce
from softsensor.cli.select import select
from softsensor.cli.shared.terminal import say
from softsensor.cli.upgrade import upgrade
from softsensor.core.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command()(compare)
app.command()(select)
app.command()(init)
app.command()(inspect)
app.command()(fit)
app.command()(predict)
app.command()(export)
app.command()(upgrade)
app.add_typer(live, name="live")
app.command()(pull)
app.command()(reproduce)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"softsensor {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Estimate product quality from plant measurements, and judge whether the estimate is safe to use."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"Warning: {message}", style="yellow", error=True)


def main() -> None:
    """Run the command line. Bad input ends it with one message and exit status 1; a bug, with a traceback."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = _show_warning
    try:
        app(prog_name="softsensor")
    except (InputError, OSError, ImportError) as error:
        say(f"Error: {error}", style="red", error=True)
        sys.exit(1)
