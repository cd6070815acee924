"""The argument and options of the commands that take a scenario."""

import click

from gnssrx.cli.options import F


def scenario_options(command: F) -> F:
    """The parameters ``scenario``, ``skip`` and ``duration``."""
    command = click.option(
        "--duration", type=float, metavar="S", help="Seconds to take.  [default: to the end]"
    )(command)
    command = click.option(
        "--skip", type=float, default=0.0, metavar="S", help="Seconds to pass over at the start."
    )(command)
    return click.argument("scenario")(command)
