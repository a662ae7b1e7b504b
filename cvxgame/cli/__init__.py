"""The parts with which a package adds a subcommand to the `cvxgame` program.

The package names a `Command` in the entry-point group `cvxgame.commands`::

    def run(options: argparse.Namespace) -> cli.Report:
        report = cli.solve(my_game(options.size), options)
        report.lines.append(f"Busiest hour: {report.eq.aggregate.argmax()}")
        report.tables["hours.csv"] = lambda: {"hour": range(24), "kw": report.eq.aggregate}
        return report

    command = cli.Command("One line of help.", add_arguments, run)

The program supplies the common options, the summary, `--json`, `--out`, the handling of errors and
the exit status.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxgame._base.errors import ConvergenceWarning, GameError
from cvxgame._base.silence import silenced
from cvxgame._certify.certificate import tolerance_after

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cvxgame import Certificate, Equilibrium, Game

__all__ = ["Command", "Report", "solve"]


@dataclass(frozen=True)
class Command:
    """A subcommand of the `cvxgame` program.

    Attributes
    ----------
    help
        One line that describes the command in `cvxgame --help`.
    add_arguments
        A function that adds the command's own arguments to an `argparse.ArgumentParser`.
    run
        A function that takes the parsed options and returns a `Report`. It reports bad input by
        raising a `GameError`.
    concept
        The default of `--concept`.

    Examples
    --------
    >>> from cvxgame import cli
    >>> from cvxgame.models import markets
    >>> def add_arguments(parser):
    ...     parser.add_argument("--cap", type=float)
    >>> def run(options):
    ...     return cli.solve(markets.cournot(cap=options.cap), options)
    >>> cli.Command("A Cournot market", add_arguments, run).concept
    'nash'
    """

    help: str
    add_arguments: Callable[[argparse.ArgumentParser], None]
    run: Callable[[argparse.Namespace], Report]
    concept: str = "nash"


@dataclass
class Report:
    """What a command prints and writes.

    `solve` makes a report, and the command adds to its lists and dicts, which start empty. The
    functions in `tables`, `pictures` and `files` are called only if `--out` is given.

    Attributes
    ----------
    eq
        The result of the solve.
    agents
        The number of agents.
    certificate
        The result's certificate, or None if it was not verified.
    notes
        Lines on how the input was read. They are shown above the result, and under `notes` in the
        JSON output.
    lines
        The model's own findings, which are shown below the result.
    fields
        Entries that are added to the JSON output, or replace its own. They may hold arrays.
    tables
        For each CSV file's name, a function that returns a DataFrame or a dict of columns. A
        DataFrame's index is not written.
    pictures
        For each image file's name, a function that returns a Matplotlib figure.
    files
        For each other file's name, a function that writes the file to the path that it is given.

    Examples
    --------
    >>> from cvxgame import cli
    >>> from cvxgame.models import markets
    >>> eq = markets.river_basin().solve("nash")
    >>> report = cli.Report(eq, agents=3)
    >>> report.tables["outputs.csv"] = lambda: {"output": eq["firms"]}
    >>> report.lines.append(f"Total output: {eq.aggregate:.1f}")
    >>> report.lines
    ['Total output: 39.9']
    """

    eq: Equilibrium
    agents: int
    certificate: Certificate | None = None
    notes: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    fields: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Callable[[], Any]] = field(default_factory=dict)
    pictures: dict[str, Callable[[], Figure]] = field(default_factory=dict)
    files: dict[str, Callable[[Path], object]] = field(default_factory=dict)


def solve(game: Game, options: argparse.Namespace, **settings: Any) -> Report:
    """Solve and verify a game as the common command-line options ask.

    Parameters
    ----------
    game
        The game to solve.
    options
        The parsed options that a command's `run` receives.
    **settings
        Further options for `Game.solve`. They override those of the command line.

    Returns
    -------
    Report
        The result, with its certificate if it has converged and `--no-verify` is not given.

    Raises
    ------
    GameError
        If the time limit passes before a starting point is found.

    Examples
    --------
    >>> from argparse import Namespace
    >>> from cvxgame import cli
    >>> from cvxgame.models import markets
    >>> options = Namespace(
    ...     concept="nash", method="auto", solver=None, tol=1e-6, max_iters=None,
    ...     time_limit=None, verbose=False, scheduler=None, no_verify=False,
    ... )
    >>> cli.solve(markets.river_basin(), options).certificate.ok
    True
    """
    with ExitStack() as stack:
        client = None
        if options.scheduler is not None:
            from cvxgame._executors.cluster import connect

            client = stack.enter_context(connect(options.scheduler))
        stack.enter_context(silenced(ConvergenceWarning))  # the summary says it
        names = ["method", "solver", "tol", "max_iters", "time_limit", "verbose"]
        common = {name: getattr(options, name) for name in names}
        common["threads"] = threads = getattr(options, "threads", None)
        eq = game.solve(options.concept, client=client, **(common | settings))
        if math.isnan(eq.residual):
            raise GameError("The time limit passed before a start was found. Give a longer one.")
        # Whoever set a time limit or pressed Ctrl-C does not want to wait for a rejection.
        certificate = None
        if eq.converged and not options.no_verify:
            tol = tolerance_after(options.tol)
            certificate = game.verify(eq, tol=tol, client=client, threads=threads)
    return Report(eq, game.size, certificate)
