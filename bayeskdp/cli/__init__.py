"""The ``bayeskdp`` command. Each subcommand imports what it needs when it runs, so that ``--help`` is instant."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from bayeskdp._version import __version__
from bayeskdp.cli.batch import batch
from bayeskdp.cli.calibrate import calibrate
from bayeskdp.cli.compare import compare
from bayeskdp.cli.demo import demo
from bayeskdp.cli.estimate import estimate
from bayeskdp.cli.fit import fit
from bayeskdp.cli.flags import with_flag_groups
from bayeskdp.cli.terminal import complain, plain_warnings
from bayeskdp.core.errors import InputError

__all__ = ["main"]

UNUSABLE_INPUT = 2  # exit status, the same as for a mistyped flag
_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # Python's own is 700 or 2,000

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
for command in (demo, estimate, fit, calibrate, batch, compare):
    app.command()(with_flag_groups(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"bayeskdp {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Specific differential phase (Kdp) with uncertainty, from dual-polarisation weather radar."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, by default on ``sys.argv``, and exit with its status."""
    if arguments is None:  # the process is ours
        # Imports make a million lasting objects. Searching them for cycles, again at exit, takes a sixth of a run.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a legacy code page has no Greek letters
    try:
        with plain_warnings():
            app(args=arguments, prog_name="bayeskdp")
    except InputError as error:
        complain("error", error)
        sys.exit(UNUSABLE_INPUT)
