"""The command's subcommands and help, on the standard library alone.

A subcommand is a module of this package that is named in `COMMANDS`. It imports
nothing heavy until it runs, and has

    HELP               one line for the list of subcommands
    configure(parser)  adds its arguments; `options.py` has the shared ones
    conflicts(a)       optional: {message: whether it applies to these arguments}
    run(a)             does the work, and returns the exit status
"""

import argparse
import importlib
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from .fit import EXAMPLES

COMMANDS = ("fit", "forecast", "backtest", "warm")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxvarma: error: {message} (see {self.prog} --help)\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read and check the arguments; exits after help or a one-line error."""
    style = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="jaxvarma",
        description="Fit ARIMA and VARMA models by exact maximum likelihood.\n"
        "jaxvarma COMMAND --help lists the options of each command.",
        epilog=EXAMPLES,
        formatter_class=style,
    )
    parser.add_argument(
        "--version", action="version", version=f"jaxvarma {__version__}"
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="name")
    for name in COMMANDS:
        module = importlib.import_module(f".{name}", __package__)
        sentence = f"{module.HELP[0].upper()}{module.HELP[1:]}."
        own = commands.add_parser(
            name, help=module.HELP, description=sentence, formatter_class=style
        )
        own.set_defaults(command=module)
        own.add_argument(
            "--traceback", action="store_true", help="show where an error arose"
        )
        module.configure(own)
    argv = sys.argv[1:] if argv is None else argv
    arguments = parser.parse_args(argv or ["--help"])
    conflicts = getattr(arguments.command, "conflicts", lambda _: {})
    for message, found in conflicts(arguments).items():
        if found:
            commands.choices[arguments.name].error(message)
    return arguments
