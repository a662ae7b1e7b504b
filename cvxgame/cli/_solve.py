"""`cvxgame solve`: a modeler's own file."""

from __future__ import annotations

import argparse
import os
import re
import runpy
import sys
import traceback
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import cvxgame as cg
from cvxgame import cli

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SHOWN = 10
"""Groups in the summary, and numbers in one of its lines."""
_MOST_IN_JSON = 100_000
_MOST_PANELS = 3  # aggregates in the picture


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", type=Path, metavar="MODEL.py", help="a Python file that defines `game`"
    )


def _run(options: argparse.Namespace) -> cli.Report:
    game = _load(options.model)
    report = cli.solve(game, options)
    eq = report.eq
    strategies = {name: np.asarray(eq[name]) for name in eq.names}
    report.lines += [f"{name}: {_brief(x)}" for name, x in list(strategies.items())[:_MOST_SHOWN]]
    if len(strategies) > _MOST_SHOWN:
        report.lines.append(f"and {len(strategies) - _MOST_SHOWN:,} more groups (see --out)")

    small = sum(x.size for x in strategies.values()) <= _MOST_IN_JSON
    report.fields |= {"strategies": strategies if small else None, "multipliers": eq.multipliers}
    for name, file in zip(eq.names, _file_names(list(eq.names)), strict=True):
        report.tables[file] = partial(_strategies, eq, name)
    if eq.aggregate is not None:
        report.tables["aggregate.csv"] = lambda: _entries(eq.aggregate, "aggregate")
    elif eq.aggregates:
        report.tables["aggregates.csv"] = lambda: _aggregates(eq)
    if eq.multipliers:
        report.tables["multipliers.csv"] = lambda: _multipliers(eq)
    report.pictures["result.png"] = lambda: _draw(eq)
    return report


def _load(path: Path) -> cg.Game:
    """Run the file as Python would, except that its `__name__` is not "__main__"."""
    if not os.path.exists(path) or path.is_dir():
        raise cg.ModelError(f"There is no file {path}.")
    if path.suffix.lower() in (".csv", ".xlsx", ".tntp", ".npz", ".ipynb", ".json"):
        raise cg.ModelError(f"{path} is not a Python file. See `cvxgame --help` for the commands.")
    arguments, search_path = sys.argv, list(sys.path)
    sys.argv = [str(path)]
    sys.path.insert(0, str(path.resolve().parent))
    try:
        names = runpy.run_path(str(path), run_name="cvxgame_model")
    except SystemExit:
        raise cg.ModelError(
            f'{path} exits before its game is solved; put that under `if __name__ == "__main__"`.'
        ) from None
    except Exception as error:
        if os.environ.get("CVXGAME_DEBUG"):
            raise
        raise cg.ModelError(_explained(error, str(path))) from None
    finally:
        sys.argv, sys.path[:] = arguments, search_path

    if "game" not in names:
        others = [name for name, value in names.items() if isinstance(value, cg.Game)]
        remedy = f"game = {others[0] if others else 'cg.Game([...])'}"
        raise cg.ModelError(f"{path} does not define `game`; add `{remedy}` at its top level.")
    game = names["game"]
    if not isinstance(game, cg.Game):
        raise cg.ModelError(f"`game` in {path} must be a `cg.Game`, not {type(game).__name__}.")
    return game


def _explained(error: Exception, path: str) -> str:
    """The error, at the last line of the modeler's own that it passed through."""
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == path]
    text = str(error)
    if isinstance(error, SyntaxError) and error.filename == path:
        lines, text = [error.lineno], error.msg
    kind = "" if isinstance(error, cg.GameError) else f"{type(error).__name__}: "
    return f"{path}{f', line {lines[-1]}' if lines else ''}: {kind}{text}"


def _brief(values: Any) -> str:
    if values.size > _MOST_SHOWN:
        return f"shape {values.shape}, from {values.min():.6g} to {values.max():.6g}"
    # Rounding hides a solver's 1e-12 beside real amounts.
    shown = np.where(abs(values) < 1e-9 * abs(values).max(), 0.0, values)
    rows = shown if shown.ndim > 1 else [shown]
    return "; ".join(", ".join(f"{value:.6g}" for value in np.ravel(row)) for row in rows)


def _file_names(groups: list[str]) -> list[str]:
    """A different file for each group, whatever its name holds and however case is folded."""
    stems = [re.sub(r"[^\w-]+", "_", name)[:50] for name in groups]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{position}_{stem}" for position, stem in enumerate(stems)]
    return [f"strategies_{stem}.csv" for stem in stems]


def _strategies(eq: cg.Equilibrium, name: str) -> Any:
    return eq.to_frame(name).reset_index()


def _entries(values: Any, name: str) -> dict[str, Any]:
    entries = [" ".join(map(str, index)) or "0" for index in np.ndindex(np.shape(values))]
    return {"entry": entries, name: np.ravel(values)}


def _aggregates(eq: cg.Equilibrium) -> list[dict[str, Any]]:
    return [
        {"aggregate": name, "entry": entry, "value": value}
        for name, values in eq.aggregates.items()
        for entry, value in zip(*_entries(values, "value").values(), strict=True)
    ]


def _multipliers(eq: cg.Equilibrium) -> list[dict[str, Any]]:
    return [
        {"constraint": shared.name or shared.text, "entry": entry, "multiplier": value}
        for shared in eq._constraints
        for entry, value in zip(*_entries(shared.multiplier, "value").values(), strict=True)
    ]


def _draw(eq: cg.Equilibrium) -> Figure:
    from matplotlib.figure import Figure

    from cvxgame import plot

    names = list(eq.aggregates)[:_MOST_PANELS] if len(eq.aggregates) > 1 else []
    panels = max(len(names), 1) + 1
    figure = Figure(figsize=(5.5 * panels, 4), layout="constrained")
    axes = figure.subplots(1, panels)
    sizes = {group.strategies.shape[1] for group in eq._groups}
    for name, ax in zip(names, axes, strict=False):
        plot.aggregate(eq, ax, which=name)
    if not names and sizes == {1} and all(value.size == 1 for value in eq.aggregates.values()):
        plot.strategies(eq, ax=axes[0])
    elif not names and (eq.aggregates or len(sizes) == 1):
        plot.aggregate(eq, axes[0])
    elif not names:
        plot.strategies(eq, eq.names[0], axes[0])
    plot.convergence(eq, axes[-1])
    return figure


command = cli.Command("A Python file of your own, which defines `game`", _add_arguments, _run)
