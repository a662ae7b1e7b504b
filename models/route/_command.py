"""`cvxgame route`."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxgame import ModelError, cli

from .._roads.options import add_cap, named, parse_caps, solve
from .._text import listed
from ._files import read_roads
from ._game import RouteChoice
from ._generate import generate_town, random_drivers
from ._queue import CAPACITY, PEAK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FOR_FILES = ["classes", "main_classes", "crop", "encoding", "decimal", "sheet", "length_unit"]


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("nodes", nargs="?", type=Path, metavar="NODES", help="rows of `id x y`")
    add(
        "edges",
        nargs="?",
        type=Path,
        metavar="EDGES",
        help="rows of `id from to length`; or GMNS or OSMnx tables",
    )

    add = parser.add_argument_group("the game").add_argument
    add("--agents", type=int, default=60, metavar="M", help="the number of drivers (default: 60)")
    add("--seed", type=int, default=0, help="for the drivers and the town (default: 0)")
    add(
        "--capacity",
        type=float,
        default=CAPACITY,
        metavar="F",
        help=f"the share of all drivers that an edge lets through a second (default: {CAPACITY})",
    )
    add(
        "--peak",
        type=float,
        default=PEAK,
        metavar="H",
        help=f"the seconds within which the drivers arrive (default: {PEAK:g})",
    )
    add("--smoothing", type=float, metavar="DELTA", help="default: the paper's, up to F H")
    add_cap(add, "SHARE", "the largest share of drivers, such as 0.03, on a directed edge")

    add = parser.add_argument_group("the roads").add_argument
    add("--town", type=int, metavar="N", help="without files, generate N by N streets (default: 6)")
    add("--crop", nargs=4, type=float, metavar=("X0", "X1", "Y0", "Y1"), help="keep this rectangle")
    add("--classes", type=Path, metavar="FILE", help="rows of `edge-id class`")
    add("--main-classes", nargs="+", metavar="CLASS", help="those with 50 km/h (default: 0 1 2)")
    add("--length-unit", metavar="UNIT", help="m, km, mi or ft (default: the header's, or m)")
    add("--encoding", metavar="NAME", help="of files that are neither UTF-8 nor UTF-16")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def _run(options: argparse.Namespace) -> cli.Report:
    graph, notes = _roads(options)
    drivers = random_drivers(graph, options.agents, seed=options.seed)
    caps = parse_caps(options, graph.nodes)
    for edges, limit in caps.items():
        if limit > len(edges):
            raise ModelError(f"A cap is a share of the drivers: write 0.03 for 3%, not {limit:g}.")
    queue = {name: getattr(options, name) for name in ("capacity", "peak", "smoothing")}
    build = partial(RouteChoice, graph, drivers, **queue)
    model = build(caps=caps)

    report = solve(model.game, options)
    report.notes += [
        f"{len(graph):,} nodes and {len(model.edges):,} directed edges.",
        *notes,
        f"Generated drivers: {options.agents:,}, seed {options.seed}.",
    ]
    _add_findings(report, model)
    report.fields |= {"nodes": len(graph), "edges": len(model.edges), "edge_order": model.edges}

    def draw() -> Figure:
        unverified = argparse.Namespace(**vars(options) | {"no_verify": True})
        before = solve(build().game, unverified).eq if caps and report.eq.converged else None
        return model.draw(report.eq, before=before)

    report.tables["edges.csv"] = lambda: model.edge_table(report.eq)
    report.tables["routes.csv"] = lambda: model.route_table(report.eq)
    report.pictures["map.png"] = draw
    return report


def _roads(options: argparse.Namespace) -> tuple[Any, list[str]]:
    import networkx as nx

    given = {name: value for name in _FOR_FILES if (value := getattr(options, name)) is not None}
    if options.nodes is None:
        if flags := [f"--{name.replace('_', '-')}" for name in given]:
            raise ModelError(f"Give NODES and EDGES files to use {listed(flags)}.")
        size = 6 if options.town is None else options.town
        return generate_town(size, seed=options.seed), [f"Generated town: {size} by {size}."]
    if options.edges is None:
        raise ModelError("Give two files, NODES and EDGES, or none for a generated town.")
    if options.town is not None:
        raise ModelError("--town generates the roads, so it does not go with files.")
    if options.main_classes and not options.classes:
        raise ModelError("--main-classes needs the file of --classes.")
    graph = read_roads(options.nodes, options.edges, **given)
    notes = list(graph.graph["notes"])
    parts = nx.strongly_connected_components(graph.to_directed(as_view=True))
    if cut_off := len(graph) - max(map(len, parts)):
        notes.append(f"Nodes cut off from the largest part, and so without trips: {cut_off:,}.")
    return graph, notes


def _add_findings(report: cli.Report, model: RouteChoice) -> None:
    table = model.edge_table(report.eq)
    share, queue = table["share"].to_numpy(), table["queue_seconds"].to_numpy()
    trip, waiting = share @ (model.free_time + queue), share @ queue
    report.fields |= {"queue_seconds": queue, "toll_seconds": table["toll_seconds"].to_numpy()}
    report.lines.append(f"The mean trip takes {trip:.1f} s, with {waiting:.1f} s in queues.")
    if queue.max() > 0:
        report.lines.append("Longest queues:")
        report.lines += [
            f"  {named([model.edges[edge]])}: {queue[edge]:.1f} s, {share[edge]:.1%} of drivers"
            for edge in (-queue).argsort(kind="stable")[:5]
            if queue[edge] > 0
        ]
    else:
        report.lines.append("No queue forms; a lower --capacity or --peak makes some.")
    report.fields["caps"] = caps = model.cap_table(report.eq).to_dict("records")
    report.lines += [
        f"Cap of {100 * cap['cap']:g}% on {named(cap['edges'])}: {cap['share']:.2%} of drivers, "
        f"toll {cap['toll_seconds']:.2f} s."
        for cap in caps
    ]


command = cli.Command(
    "Route choice with queues: a generated town, or a real network", _add_arguments, _run, "wardrop"
)
