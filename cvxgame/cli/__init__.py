"""What a model needs to add a command to `cvxgame`.

A package names a `Command` in the entry-point group `cvxgame.commands`:

    def run(options: argparse.Namespace) -> cli.Report:
        report = cli.solve(my_game(options.size), options)
        report.lines.append(f"Busiest hour: {report.eq.aggregate.argmax()}")
        report.tables["hours.csv"] = lambda: {"hour": range(24), "kw": report.eq.aggregate}
        return report

    command = cli.Command("One line of help.", add_arguments, run)

The common options, the summary, JSON, `--out`, errors and the exit status are supplied.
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
    """A subcommand. `run` reports bad input by raising a `GameError`."""

    help: str
    add_arguments: Callable[[argparse.ArgumentParser], None]
    run: Callable[[argparse.Namespace], Report]
    concept: str = "nash"
    """The default of `--concept`."""


@dataclass
class Report:
    """What a command shows and writes. Its callables run only under `--out`."""

    eq: Equilibrium
    agents: int
    certificate: Certificate | None = None
    notes: list[str] = field(default_factory=list)
    """How the input was read: shown above the result, and under `notes` in the JSON."""
    lines: list[str] = field(default_factory=list)
    """The model's own findings, shown below the result."""
    fields: dict[str, Any] = field(default_factory=dict)
    """Entries that are added to the JSON object, or replace its own. Arrays are fine."""
    tables: dict[str, Callable[[], Any]] = field(default_factory=dict)
    """For each CSV file's name, a DataFrame (its index is not written) or a dict of columns."""
    pictures: dict[str, Callable[[], Figure]] = field(default_factory=dict)
    files: dict[str, Callable[[Path], object]] = field(default_factory=dict)
    """For each other file's name, a function that writes it to the path that it is given."""


def solve(game: Game, options: argparse.Namespace, **settings: Any) -> Report:
    """Solve and verify as the common options ask. `settings` go to `game.solve` as well."""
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
