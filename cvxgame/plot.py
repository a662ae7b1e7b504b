"""Pictures of a result. Each function draws on the Matplotlib axes given, or on new ones.

Entries of a vector lie along the horizontal axis; those of a matrix follow each other row by row.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxgame._base.arrays import Array, spread
from cvxgame._base.errors import ModelError
from cvxgame._model.groups import Group
from cvxgame._result.axes import axes_of, entry_labels
from cvxgame._result.equilibrium import Equilibrium
from cvxgame._result.records import AggregateResult, GroupResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["aggregate", "convergence", "strategies"]

_MOST_LINES = 30  # more agents are drawn as bands
_MOST_BARS = 60
_MOST_TICKS, _MOST_TIMES = 12, 8
_AXIS_WIDTH = 60  # characters that fit side by side
_CLOCK_CHANGE = 1 / 12  # days: the most by which local times in order step back
_LIMITS = (("floor", "cap"), (":", "--"))
_TITLES = {"nash": "Nash equilibrium", "wardrop": "Wardrop equilibrium", "social": "Social optimum"}


def aggregate(
    eq: Equilibrium, ax: Axes | None = None, *, which: Any = None, columns: Any = None
) -> Axes:
    """Plot the aggregate with the limits that the coupling sets, and the tolls on a second scale.

    A game without an `Average` or `Total` is drawn by the sum of its strategies.

    Parameters
    ----------
    eq
        A result of `Game.solve` or `load`.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.
    which
        One aggregate, or its name. By default all aggregates stand side by side.
    columns
        A label for each entry, such as a time stamp. By default the game's `coords` give them.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the plot.

    Examples
    --------
    >>> from cvxgame import plot
    >>> from cvxgame.models import markets
    >>> ax = plot.aggregate(markets.cournot(cap=75).solve("nash"))
    >>> ax.get_title()
    'Nash equilibrium'
    """
    _check(eq)
    shown = eq._aggregates if which is None else (eq._aggregate(which),)
    shown = shown or (AggregateResult(None, "sum of strategies", _summed(eq), None),)
    is_alone = len(eq._aggregates) == 1
    ax = _axes(ax)
    labels = ["aggregate"] if is_alone else [_text(found.name) for found in shown]
    flat = np.concatenate([found.value.ravel() for found in shown])
    edges, first = _edges(flat.size), 0
    for position, (found, label) in enumerate(zip(shown, labels, strict=True)):
        at = slice(first, first := first + found.value.size)
        look: dict[str, Any] = {"color": f"C{position}", "alpha": 0.6, "label": label}
        if flat.size <= _MOST_BARS:
            ax.bar(np.r_[at], flat[at], width=0.85, **look)
        else:
            ax.stairs(flat[at], edges[at.start : at.stop + 1], fill=True, **look)
    limits = [found.limits.reshape(2, -1) for found in shown if found.limits is not None]
    for limit, name, style in zip(np.hstack(limits) if limits else (), *_LIMITS, strict=False):
        if np.isfinite(limit).any():
            level = np.where(np.isfinite(limit), limit, np.nan)
            ax.hlines(level, edges[:-1], edges[1:], "black", style, label=name)  # type: ignore[arg-type]
    ax.use_sticky_edges = bool((flat >= 0).all())
    ax.set_ylabel(labels[0] if len(shown) == 1 else "aggregates")
    _name_entries(ax, shown[0].value.shape if len(shown) == 1 else flat.shape)
    if len(shown) > 1:
        _name_ticks(ax, [f"{k}" for found in shown for k in range(found.value.size)])
    if len(shown) == 1 or columns is not None:
        shape = shown[0].value.shape if len(shown) == 1 else flat.shape
        _label_entries(ax, eq, shown[0].name, shape, columns)
    scales = [ax]
    tolls = _mean_toll(eq, flat.size) if len(eq._aggregates) <= 1 else None
    if tolls is not None:
        toll, name = tolls
        right = ax.twinx()
        size = 6 if flat.size <= _MOST_BARS else 2
        paid = np.where(np.abs(toll) > 1e-9 * np.abs(toll).max(), toll, np.nan)
        right.plot(paid, "D", color="C3", markersize=size, label=f"{name} (right scale)")
        right.set_ylabel(f"{name}, in cost per unit of strategy", color="C3")
        right.set_ylim(1.25 * min(toll.min(), 0.0), 1.25 * max(toll.max(), 0.0))
        scales.append(right)
    _finish(scales, _title(eq))
    return ax


def strategies(
    eq: Equilibrium,
    group: Group | str | None = None,
    ax: Axes | None = None,
    *,
    columns: Any = None,
) -> Axes:
    """Plot the agents' strategies.

    Vector strategies are drawn as a line for each of up to 30 agents, and otherwise by their mean
    and spread. Scalar strategies are drawn as a bar for each of up to 60 agents, and otherwise as a
    histogram.

    Parameters
    ----------
    eq
        A result of `Game.solve` or `load`.
    group
        A group, or its name. By default all groups are drawn together.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.
    columns
        A label for each entry, such as a time stamp. By default the game's `coords` give them.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the plot.

    Raises
    ------
    ModelError
        If no group is given, and the groups' strategies differ in size.

    Examples
    --------
    >>> from cvxgame import plot
    >>> from cvxgame.models import markets
    >>> eq = markets.river_basin().solve("nash")
    >>> plot.strategies(eq, "firms").get_title()
    'firms: Nash equilibrium'
    """
    _check(eq)
    groups = eq._groups if group is None else (eq._group(group),)
    found = groups[0]
    if len({each.strategies.shape[1] for each in groups}) > 1:
        raise ModelError(
            "The strategies differ in size. Draw one group with `plot.strategies(eq, group)`."
        )
    parts = [spread(np.asarray(each.strategies), len(each.values)) for each in groups]
    rows = parts[0] if len(parts) == 1 else np.vstack(parts)
    count, width = rows.shape
    ax = _axes(ax)
    if width == 1 and count > _MOST_BARS:
        finite = rows[np.isfinite(rows)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        margin = 0.0 if high - low > 1e-6 * abs(high) else 0.05 * (abs(high) or 1.0)
        ax.hist(finite, bins=41, range=(low - margin, high + margin), color="C0")
        ax.set(xlabel="strategy", ylabel="number of agents")
    elif width == 1:
        ax.bar(np.arange(count), rows[:, 0], color="C0")
        ax.set_ylabel("strategy")
        _name_entries(ax, (count,), "agent")
        if len(groups) > 1 or found.labels:
            _name_ticks(ax, [name for each in groups for name in _agent_names(each)])
    else:
        _profiles(ax, rows)
        ax.set_ylabel("strategy")
        _name_entries(ax, found.shape)
        _label_entries(ax, eq, found.strategy_name, found.shape, columns)
    _finish([ax], f"{found.name}: {_title(eq)}" if len(groups) == 1 else _title(eq))
    return ax


def convergence(eq: Equilibrium, ax: Axes | None = None) -> Axes:
    """Plot the residual after each round, on a logarithmic scale.

    Parameters
    ----------
    eq
        A result of `Game.solve` or `load`.
    ax
        The Matplotlib axes to draw on. By default a new figure is made. Draw several results on the
        same axes to compare them.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the plot.

    Examples
    --------
    >>> from cvxgame import plot
    >>> from cvxgame.models import markets
    >>> game = markets.river_basin()
    >>> ax = plot.convergence(game.solve("nash"))
    >>> len(plot.convergence(game.solve("wardrop"), ax).lines)
    2
    """
    from matplotlib.ticker import MaxNLocator

    _check(eq)
    ax = _axes(ax)
    residuals = np.array([record.residual for record in eq.history] or [eq.residual])
    # A logarithmic scale has no place for an exact answer.
    shown = np.maximum(residuals, np.finfo(float).eps)
    label = f"{eq.method}, {eq.concept}" + ("" if eq.converged else " (not converged)")
    rounds = np.arange(1, len(shown) + 1)
    ax.plot(rounds, shown, marker="o" if len(shown) <= 50 else "", markersize=4, label=_text(label))
    if np.isfinite(shown).any():
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set(xlabel="round", ylabel="residual")
    ax.grid(True, alpha=0.3)
    _finish([ax], "Convergence")
    return ax


def _profiles(ax: Axes, rows: Array) -> None:
    count, width = rows.shape
    edges = _edges(width)
    if count > _MOST_LINES:
        # Column by column, so that a million agents are never copied at once.
        levels = np.array([np.quantile(column, [0, 0.1, 0.9, 1]) for column in rows.T]).T
        for low, high, alpha, label in ((0, 3, 0.15, "all agents"), (1, 2, 0.35, "middle 80%")):
            band: dict[str, Any] = {"fill": True, "color": "C0", "alpha": alpha, "label": label}
            ax.stairs(levels[high], edges, baseline=levels[low], **band)
    elif count > 1:
        for agent, row in enumerate(rows):
            label = "each agent" if agent == 0 else ""
            ax.stairs(row, edges, baseline=None, color="C0", alpha=0.5, label=label)
    label = "mean" if count > 1 else ""
    ax.stairs(rows.mean(axis=0), edges, baseline=None, color="black", linewidth=2, label=label)
    ax.use_sticky_edges = False


def _summed(eq: Equilibrium) -> Array:
    if len({group.strategies.shape[1] for group in eq._groups}) > 1:
        raise ModelError(
            "This game has no aggregate, and its strategies differ in size, so they have no sum. "
            "Draw one group with `plot.strategies(eq, group)`."
        )
    total = sum(np.ones(len(group.values)) @ group.strategies for group in eq._groups)
    return np.reshape(total, eq._groups[0].shape)


def _mean_toll(eq: Equilibrium, size: int) -> tuple[Array, str] | None:
    """The toll on each entry, and its name; None if nobody pays one on so many entries."""
    if any(group.strategies.shape[1] != size for group in eq._groups):
        return None
    counts = [len(group.values) for group in eq._groups]
    tolls = [np.asarray(group.tolls) for group in eq._groups]
    mean = np.average([rows.mean(axis=0) for rows in tolls], axis=0, weights=counts)
    if not np.isfinite(mean).all() or not mean.any():
        return None
    extremes = [pick(rows, axis=0) for rows in tolls for pick in (np.min, np.max)]
    same = np.ptp(extremes, axis=0).max() <= 1e-9 * np.abs(mean).max()
    return mean, "toll" if same else "mean toll"


def _check(eq: Any) -> None:
    if not isinstance(eq, Equilibrium):
        raise ModelError(
            f"Plots take the result of `game.solve` or `cvxgame.load`, not {type(eq).__name__}."
        )


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7, 4), layout="constrained")[1]


def _edges(size: int) -> Array:
    return np.arange(size + 1) - 0.5


def _name_entries(ax: Axes, shape: tuple[int, ...], label: str = "entry") -> None:
    size = int(np.prod(shape))
    ticks = np.arange(0, size, -(-size // _MOST_TICKS))
    if len(shape) > 1:
        label = "entry (row, column)" if len(shape) == 2 else "entry"
        ax.set_xticks(ticks, [",".join(map(str, np.unravel_index(t, shape))) for t in ticks])
    elif size <= _MOST_BARS:
        ax.set_xticks(ticks)
    margin = 1.5 if size == 1 else 0.6
    ax.set(xlabel=label, xlim=(-margin, size - 1 + margin))


def _label_entries(
    ax: Axes, eq: Equilibrium, name: str, shape: tuple[int, ...], columns: Any
) -> None:
    if (labels := entry_labels(shape, columns, axes_of(shape, eq._axes, name))) is None:
        return
    if labels.dtype.kind == "M" and not labels.hasnans:
        _name_times(ax, labels)
    else:
        _name_ticks(ax, [f"{k:g}" if isinstance(k, float) else str(k) for k in labels])
    ax.set_xlabel(_text(str(labels.name or ("time" if labels.dtype.kind == "M" else "entry"))))


def _name_times(ax: Axes, times: Any) -> None:
    """Entries stay one apart, and the ticks are at round times on the clock."""
    dates: Any = importlib.import_module("matplotlib.dates")  # which has no types

    days = dates.date2num(times.tz_localize(None))
    locator = dates.AutoDateLocator(minticks=3, maxticks=_MOST_TIMES)
    if days[-1] <= days[0] or np.diff(days).min() < -_CLOCK_CHANGE:
        _name_ticks(ax, list(map(str, times)))
        return
    ticks = np.array(locator.tick_values(*dates.num2date(days[[0, -1]])))
    ticks = ticks[(ticks >= days[0]) & (ticks <= days[-1])]
    formatter = dates.ConciseDateFormatter(locator)
    places = np.interp(ticks, np.maximum.accumulate(days), np.arange(len(days)))
    ax.set_xticks(places, formatter.format_ticks(list(ticks)))
    ax.annotate(
        formatter.get_offset(),
        (1, 0),
        (0, -22),
        "axes fraction",
        "offset points",
        ha="right",
        va="top",
    )


def _agent_names(group: GroupResult) -> list[str]:
    if not group.is_population:
        return [group.name]
    return list(map(str, group.labels)) or [f"{group.name}[{k}]" for k in range(len(group.values))]


def _name_ticks(ax: Axes, names: list[str]) -> None:
    ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
    is_long = sum(len(names[k]) + 2 for k in ticks) > _AXIS_WIDTH
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if is_long else {}
    ax.set_xticks(ticks, [_text(names[k]) for k in ticks], **slant)


def _title(eq: Equilibrium) -> str:
    return _TITLES[eq.concept] + ("" if eq.converged else " (NOT converged)")


def _text(text: str) -> str:
    """Matplotlib would read what lies between dollar signs as a formula."""
    return text.replace("$", r"\$")


def _finish(scales: list[Axes], title: str) -> None:
    """The legend goes between the title and the axes, where it hides nothing."""
    entries = [pair for ax in scales for pair in zip(*ax.get_legend_handles_labels(), strict=True)]
    lines = 0
    if entries:
        handles, labels = zip(*entries, strict=True)
        columns = 4 if max(map(len, labels)) < 24 else 2
        lines = -(-len(entries) // columns)
        place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}
        scales[0].legend(
            handles,
            labels,
            ncols=columns,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
            **place,
        )
    scales[0].set_title(_text(title), pad=8 + 14 * lines)
