"""The files of `--out`."""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from cvxgame._base.errors import ModelError
from cvxgame._base.files import written_whole
from cvxgame.cli import Report

_FORMULA = re.compile(r"[\t\r\n]|\s*(?:[=+@]|-(?!\d+(?:\.\d+)?\Z))")


def check_directory(directory: Path) -> None:
    """Refuse before solving what could not be written after it."""
    nearest = next(p for p in (directory, *directory.absolute().parents) if os.path.lexists(p))
    if not nearest.is_dir():
        raise ModelError(f"Cannot write to {directory}: {nearest} is not a directory.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise ModelError(f"Cannot write to {directory}: permission denied.")


def write_files(report: Report, directory: Path, arguments: Iterable[object]) -> list[Path]:
    """Write every file, or none. A file that one of the `arguments` names is never replaced."""
    writers: dict[str, Callable[[Path], object]] = {
        **{name: partial(_write_table, table) for name, table in report.tables.items()},
        **{name: partial(_write_picture, draw) for name, draw in report.pictures.items()},
        **report.files,
        "result.npz": report.eq.save,
    }
    targets = [directory / name for name in writers]
    inputs = [path for path in arguments if isinstance(path, str | Path) and os.path.isfile(path)]
    for target in targets:
        if target.is_dir():
            raise ModelError(f"Cannot write {target}: it is a directory.")
        if target.exists() and any(target.samefile(path) for path in inputs):
            raise ModelError(f"Writing {target} would replace an input; give another --out.")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            for target, write in zip(targets, writers.values(), strict=True):
                write(stack.enter_context(written_whole(target)))
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise ModelError(f"Cannot write to {directory}: {cause}.") from None
    return targets


def _write_table(table: Callable[[], Any], path: Path) -> None:
    import pandas as pd

    frame = pd.DataFrame(table()).rename(columns=_as_text)
    for position, kind in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            frame.isetitem(position, frame.iloc[:, position].map(_as_text).to_numpy(object))
        elif pd.api.types.is_float_dtype(kind):
            frame.isetitem(position, frame.iloc[:, position].to_numpy() + 0.0)  # no -0.0
    frame.to_csv(path, index=False, encoding="utf-8", errors="replace", lineterminator="\r\n")


def _as_text(cell: Any) -> Any:
    """Spreadsheets show what follows an apostrophe as text, and never run it."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _write_picture(draw: Callable[[], Any], path: Path) -> None:
    draw().savefig(path, dpi=150)
