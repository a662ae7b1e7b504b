"""Short texts for arrays, and the HTML that a notebook shows. Users' names are always escaped."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from cvxgame._base.arrays import LAST_DIGITS, Array, finite, largest
from cvxgame._base.errors import SHOWN
from cvxgame._base.sparse_rows import SparseRows
from cvxgame._result.records import AggregateResult, ConstraintResult, GroupResult

# Inline, as notebooks strip style sheets. Colours of text follow the notebook's theme.
_PLACE = "text-align:left;vertical-align:baseline;padding:2px 14px 2px 0"
_CELL = f"{_PLACE};overflow-wrap:anywhere"
_LABEL = f"{_PLACE};font-weight:normal;opacity:.7"
_EDGES = {True: "#2e9e5b", False: "#d9482b", None: "#8a8f98"}
# MathJax would read what lies between dollar signs in a name as a formula.
_NO_MATHJAX = "tex2jax_ignore mathjax_ignore"


class Markup(str):
    """HTML, which is not escaped again."""


def brief(values: Array) -> str:
    values = np.where(np.abs(values) < LAST_DIGITS * largest(finite(values)), 0.0, values)
    flat = [f"{value + 0.0:.4g}" for value in np.ravel(values)[:SHOWN]]
    if values.size > SHOWN:
        return f"{values.size:,} entries from {values.min() + 0.0:.4g} to {values.max():.4g}"
    return flat[0] if values.ndim == 0 else f"[{', '.join(flat)}]"


def value_range(rows: Array | SparseRows) -> str:
    """The range of the values as text, found without making sparse rows dense."""
    if isinstance(rows, SparseRows):
        common = 0.0 if rows.common is None else rows.common
        rows = np.array(
            [end(axis=0).toarray() + common for end in (rows.matrix.min, rows.matrix.max)]
        )
    ends = np.array([rows.min(), rows.max()]) if rows.size else np.zeros(2)
    low, high = brief(ends)[1:-1].split(", ")
    return low if low == high else f"{low} to {high}"


def panel(title: str, *parts: str, ok: bool | None = None) -> Markup:
    """`parts` are HTML. The edge is green if all is `ok`, and red if not."""
    style = f"border-left:4px solid {_EDGES[ok]};padding:2px 0 2px 12px;margin:8px 0"
    return Markup(
        f'<div class="{_NO_MATHJAX}" style="{style}"><b>{escape(title)}</b>{"".join(parts)}</div>'
    )


def table(rows: Iterable[Sequence[str]], heads: Sequence[str] = ()) -> Markup:
    """An HTML table. Without `heads`, the first cell of each row is its label."""
    lines = ["".join(f'<th style="{_LABEL}">{_safe(head)}</th>' for head in heads)] * bool(heads)
    for first, *others in rows:
        label = f'<td style="{_CELL if heads else _LABEL}">{_safe(first)}</td>'
        lines.append(label + "".join(f'<td style="{_CELL}">{_safe(cell)}</td>' for cell in others))
    body = "".join(f'<tr style="background:none">{line}</tr>' for line in lines)
    style = "border-collapse:collapse;margin:6px 0;table-layout:auto;font-size:inherit"
    return Markup(f'<table style="{style}">{body}</table>')


def more(count: int, what: str) -> str:
    """What follows a list of which only the first `SHOWN` are given."""
    return f"<div>and {count - SHOWN:,} more {what}</div>" if count > SHOWN else ""


def result_tables(
    groups: Sequence[GroupResult],
    aggregates: Sequence[AggregateResult],
    constraints: Sequence[ConstraintResult],
) -> list[str]:
    rows = [
        (
            group.name,
            f"{len(group.values):,}",
            value_range(group.strategies) if group.is_population else _strategy(group),
            value_range(group.costs),
        )
        for group in groups[:SHOWN]
    ]
    found = [table(rows, ("group", "agents", "strategy", "cost")), more(len(groups), "groups")]
    if aggregates:
        values = ((each.name, brief(each.value)) for each in aggregates[:SHOWN])
        found += [table(values, ("aggregate", "value")), more(len(aggregates), "aggregates")]
    if constraints:
        paid = ((each.name or each.text, brief(each.multiplier)) for each in constraints[:SHOWN])
        found += [table(paid, ("coupling", "multiplier")), more(len(constraints), "constraints")]
    return found


def _strategy(agent: GroupResult) -> str:
    return brief(agent.shaped(agent.strategies, agent.shape))


def _safe(text: str) -> str:
    return text if isinstance(text, Markup) else escape(text)
