"""A report as text, and as JSON."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cvxgame.cli import Report

_MOST_FILES, _LAST_FILES = 12, 4  # of a longer list, the first and the last few are named


def as_text(report: Report, written: list[Path]) -> str:
    result = [str(report.eq)]
    result.append("Not verified." if report.certificate is None else str(report.certificate))
    names = [path.name for path in written]
    if len(names) > _MOST_FILES:
        names[1:-_LAST_FILES] = [f"{len(names) - 1 - _LAST_FILES:,} more"]
    files = [f"Wrote {', '.join(names)} in {written[0].parent}"] if written else []
    parts = [report.notes, result, report.lines, files]
    return "\n\n".join("\n".join(part) for part in parts if part)


def as_json(report: Report, written: list[Path]) -> str:
    eq, certificate = report.eq, report.certificate
    names = ["converged", "status", "concept", "method", "iterations", "residual", "seconds"]
    checks = ["ok", "violation", "epsilon", "gap"]
    entries = {name: getattr(eq, name) for name in names} | {
        "agents": report.agents,
        "aggregate": eq.aggregate,
        "aggregates": eq.aggregates,
        "total_cost": eq.total_cost,
        "certificate": None
        if certificate is None
        else {name: getattr(certificate, name) for name in checks},
        "notes": report.notes,
        "files": written,
    }
    return json.dumps(_plain(entries | report.fields), allow_nan=False)


def _plain(value: Any) -> Any:
    """Convert a value for JSON, which has neither arrays nor infinities."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
