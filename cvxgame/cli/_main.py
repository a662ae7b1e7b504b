"""The `cvxgame` command: find the subcommand, run it, and report."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib.metadata import EntryPoint, entry_points, version

from cvxgame._base.errors import GameError
from cvxgame.cli import Command
from cvxgame.cli._options import Parser, add_common
from cvxgame.cli._output import check_directory, write_files
from cvxgame.cli._summary import as_json, as_text

SOLVED, NOT_SOLVED, REFUSED, INTERRUPTED = 0, 1, 2, 130

_GROUP = "cvxgame.commands"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names from a file, on any terminal
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
            return _run(list(sys.argv[1:] if arguments is None else arguments))
    except GameError as error:
        _say(str(error))
    except KeyboardInterrupt:
        _say("Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, and Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except MemoryError:
        _say("There is not enough memory for this game; try fewer agents.")
    except Exception as error:
        if os.environ.get("CVXGAME_DEBUG"):
            raise
        _say(f"cvxgame failed with {type(error).__name__}: {error}")
        _say("Set CVXGAME_DEBUG=1 to see where.")
    return REFUSED


def _run(arguments: list[str]) -> int:
    name, command = _choose(arguments[:1])
    parser = Parser(prog=f"cvxgame {name}", description=command.help, allow_abbrev=False)
    command.add_arguments(parser)
    add_common(parser, command.concept)
    options = parser.parse_args(arguments[1:])
    if options.out is not None:
        check_directory(options.out)

    # Standard output holds the result alone, whatever a model or a solver prints.
    with redirect_stdout(sys.stderr):
        report = command.run(options)
        given = [x for v in vars(options).values() for x in (v if isinstance(v, list) else [v])]
        written = [] if options.out is None else write_files(report, options.out, given)
    print((as_json if options.json else as_text)(report, written), flush=True)

    if not report.eq.converged:
        _say(f"The run did not converge ({report.eq.status}); its last point is no equilibrium.")
        return NOT_SOLVED
    if report.certificate is not None and not report.certificate.ok:
        _say("The certificate does not accept the result.")
        return NOT_SOLVED
    return SOLVED


def _choose(first: list[str]) -> tuple[str, Command]:
    """The command that the first argument names. Only the list of commands loads them all."""
    points = {point.name: point for point in entry_points(group=_GROUP)}
    points["solve"] = EntryPoint("solve", "cvxgame.cli._solve:command", _GROUP)
    if first and first[0] in points:
        return first[0], points[first[0]].load()

    parser = Parser(prog="cvxgame", description="Equilibria of aggregative games.")
    parser.add_argument("--version", action="version", version=f"cvxgame {version('cvxgame')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, point in points.items():
        try:
            commands.add_parser(name, help=point.load().help.replace("%", "%%"))
        except ImportError as error:
            commands.add_parser(name, help=f"Not available: {error}".replace("%", "%%"))
    parser.parse_args(first or ["--help"])
    parser.error("name a command")


def _say(message: str) -> None:
    print(message, file=sys.stderr)
