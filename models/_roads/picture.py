"""Draw directed edges on a map, with one quantity as colour and another as width."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.sparse.csgraph import dijkstra

from cvxgame import ModelError

from .._arrays import Flags, Floats
from .._text import listed
from .network import Digraph

MAX_LABELS = 50
_SHADES = ListedColormap(colormaps["inferno_r"](np.linspace(0.12, 0.9, 256)))
_UNUSED, _MARK = "0.8", "tab:cyan"


class Panel(NamedTuple):
    title: str
    colour: Floats
    width: Floats


def placed(roads: Digraph, positions: Mapping[Any, tuple[float, float]]) -> Floats:
    if missing := [str(node) for node in roads.nodes if node not in positions]:
        raise ModelError(f"There is no position for node {listed(missing)}.")
    return np.array([positions[node] for node in roads.nodes], dtype=float)


def draw_map(
    roads: Digraph,
    positions: Floats | None,
    panels: Sequence[Panel],
    *,
    colour_label: str,
    width_label: str,
    marked: Flags,
    marked_label: str,
    in_degrees: bool = False,
) -> Figure:
    """Panels side by side on common scales. Each edge lies to the right of its direction."""
    places = _schematic(roads) if positions is None else positions
    stretch = 1 / max(np.cos(np.radians(places[:, 1].mean())), 0.1) if in_degrees else 1.0
    scale = ScalarMappable(Normalize(0, max(p.colour.max() for p in panels) or 1), _SHADES)
    widest = max(panel.width.max() for panel in panels) or 1.0
    thickest = float(np.clip(90 / np.sqrt(len(roads.edges)), 1.5, 6))  # in points

    def points(width: Any) -> Any:
        return thickest * (0.15 + 0.85 * width / widest)

    across, up = np.ptp(places, axis=0) * [1, stretch] + 1e-300
    inches = np.maximum(6 * np.array([across, up]) / max(across, up), [5.5, 2.5])
    figure = Figure(figsize=(2 + inches[0] * len(panels), 1.5 + inches[1]), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, panel in zip(row, panels, strict=True):
        widths = points(panel.width)
        segments = _beside(roads, places, stretch, widths)
        used = np.flatnonzero(panel.width > 1e-6 * widest)
        used = used[np.argsort(panel.colour[used])]
        _lines(axes, segments[marked], widths[marked] + 7, _MARK)
        _lines(axes, np.delete(segments, used, axis=0), points(0), _UNUSED)
        _lines(axes, segments[used], widths[used], scale.to_rgba(panel.colour[used]))
        if len(roads.nodes) <= MAX_LABELS:
            _label_nodes(axes, roads, places)
            _point_one_way_edges(axes, roads, segments)
        margin = 0.04 * np.ptp(places, axis=0).max()
        axes.update_datalim([places.min(axis=0) - margin, places.max(axis=0) + margin])
        axes.set(title=panel.title, aspect=stretch, xmargin=0, ymargin=0)
        axes.autoscale_view()
        if positions is None:
            axes.set(xticks=[], yticks=[], xlabel="Schematic layout: the nodes have no positions")
        else:
            names = ("Longitude", "Latitude") if in_degrees else ("x (map units)", "y (map units)")
            axes.set(xlabel=names[0], ylabel=names[1])
            axes.locator_params(nbins=6)
            axes.ticklabel_format(useOffset=False)
            axes.label_outer()

    figure.colorbar(scale, ax=list(row), label=colour_label, shrink=0.7)
    example = float(f"{widest:.1g}")
    keys = [(width_label.format(w), points(w), "0.3") for w in (example, example / 5)]
    keys += [("Unused", points(0), _UNUSED)] + [(marked_label, 8, _MARK)] * bool(marked.any())
    figure.legend(
        handles=[Line2D([], [], label=text, lw=width, color=shade) for text, width, shade in keys],
        loc="outside lower center",
        ncols=len(keys),
        frameon=False,
        title="Traffic keeps to the right",
    )
    # With a fixed aspect, one pass of the layout can leave a title off the page.
    figure.draw_without_rendering()
    return figure


def _lines(axes: Axes, segments: Floats, widths: Any, colours: Any) -> None:
    if len(segments):
        lines = LineCollection(list(segments), linewidths=widths, colors=colours, capstyle="round")
        axes.add_collection(lines, autolim=False)


def _label_nodes(axes: Axes, roads: Digraph, places: Floats) -> None:
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "0.6", "linewidth": 0.5}
    for node, (x, y) in zip(roads.nodes, places, strict=True):
        text = str(node) if len(str(node)) <= 14 else f"{str(node)[:13]}\u2026"
        axes.text(x, y, text, size=7, ha="center", va="center", bbox=box, parse_math=False)


def _point_one_way_edges(axes: Axes, roads: Digraph, segments: Floats) -> None:
    pairs = {edge[:2] for edge in roads.edges}
    arrow = {"arrowstyle": "-|>", "mutation_scale": 22, "facecolor": "white", "linewidth": 0.8}
    for edge, (start, end) in zip(roads.edges, segments, strict=True):
        if (edge[1], edge[0]) not in pairs:
            tip, base = start + 0.62 * (end - start), start + 0.61 * (end - start)
            axes.annotate("", tip, base, arrowprops=arrow | {"shrinkA": 0, "shrinkB": 0})


def _beside(roads: Digraph, places: Floats, stretch: float, widths: Floats) -> Floats:
    """Segments moved to the right, so that opposite and parallel edges do not hide each other."""
    even = places * [1, stretch]
    segments = np.stack([even[roads.tails], even[roads.heads]], axis=1)
    along = segments[:, 1] - segments[:, 0]
    length = np.linalg.norm(along, axis=1, keepdims=True)
    right = along[:, ::-1] * [1, -1] / np.where(length > 0, length, 1)
    taken: dict[tuple[Any, ...], float] = {}
    offsets = np.zeros(len(widths))
    for position, (edge, width) in enumerate(zip(roads.edges, widths, strict=True)):
        inner = taken.get(edge[:2], 0.2)
        offsets[position], taken[edge[:2]] = inner + width / 2, inner + width + 0.4
    one_point = np.ptp(even, axis=0).max() / 390  # a panel is about six inches across
    moved: Floats = (segments + (one_point * offsets[:, None] * right)[:, None]) / [1, stretch]
    return moved


def _schematic(roads: Digraph) -> Floats:
    """Classical scaling of the hop counts to some pivot nodes, which stays quick on any size."""
    touches = abs(roads.incidence())
    size = len(roads.nodes)
    pivots = np.linspace(0, size - 1, min(size, 50)).astype(int)
    hops = dijkstra(touches @ touches.T, indices=pivots, unweighted=True).T
    squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 1) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    places = np.zeros((size, 2))
    places[:, : min(size, 2)] = np.linalg.svd(centred, full_matrices=False)[0][:, :2]
    # Nodes with the same hop counts would fall on one spot.
    jitter: Floats = np.random.default_rng(0).normal(0, 0.1 / size**0.75, (size, 2))
    return places + jitter
