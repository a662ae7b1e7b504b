"""`cvxgame tntp`."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from cvxgame import ModelError, cli

from .._arrays import Floats
from .._roads.options import add_cap, named, parse_caps, solve
from .._text import listed
from ._files import read_flows, read_network, read_positions
from ._game import Assignment
from ._options import FIRST_CLASS, add_class, parse_classes, parse_delay


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("net", type=Path, metavar="NET", help="the links: SiouxFalls_net.tntp, or GMNS's link.csv")
    add(
        "trips",
        type=Path,
        nargs="?",
        metavar="TRIPS",
        help="the demand: SiouxFalls_trips.tntp, or a table or a matrix; with GMNS, by default "
        "demand.csv",
    )

    add = parser.add_argument_group("the game").add_argument
    add("--toll-weight", type=float, default=0.0, metavar="W", help="time per unit of toll")
    add("--length-weight", type=float, default=0.0, metavar="W", help="time per unit of length")
    add_cap(add, "VEHICLES", "the largest volume on a link")
    add("--cap-ratio", type=float, metavar="R", help="cap every link at R times its capacity")
    add_class(add)
    add("--preload", type=Path, metavar="FILE", help="a flow file of fixed volumes, such as buses")
    add(
        "--delay",
        metavar="EXPRESSION",
        help="the links' times in Python, with cp, cg, volume, free_time, capacity, b, power and "
        "length",
    )

    add = parser.add_argument_group("files").add_argument
    add("--nodes", type=Path, metavar="FILE", help="node positions for the map")
    add("--reference", type=Path, metavar="FILE", help="a flow file to compare the volumes with")
    add("--encoding", metavar="NAME", help="of files that are neither UTF-8 nor UTF-16")
    add("--column", metavar="NAME", help="of the trips, if the table of demand has several")
    add("--decimal", choices=[".", ","], help="the decimal mark in a table of demand")
    add("--length-unit", metavar="UNIT", help="of GMNS's lengths: m, km, mi or ft")


def _run(options: argparse.Namespace) -> cli.Report:
    encoding = options.encoding
    network = read_network(options.net, encoding=encoding, length_unit=options.length_unit)
    nodes = np.union1d(network.tails, network.heads).tolist()
    classes = parse_classes(options, network)
    trips = [item for each in classes.values() for item in each.trips.items()]
    positions = options.nodes and read_positions(options.nodes, encoding=encoding)
    if positions and (missing := [str(node) for node in nodes if node not in positions]):
        raise ModelError(f"{options.nodes} has no position for node {listed(missing)}.")
    reference = options.reference and read_flows(options.reference, network, encoding=encoding)
    caps = parse_caps(options, nodes)
    model = Assignment(
        network,
        None if options.classes else classes[FIRST_CLASS].trips,
        classes=classes if options.classes else None,
        preload=read_flows(options.preload, network, encoding=encoding) if options.preload else 0.0,
        delay=options.delay and parse_delay(options.delay, network),
        toll_weight=options.toll_weight,
        length_weight=options.length_weight,
        caps=caps,
        cap_ratio=options.cap_ratio,
    )

    report = solve(model.game, options)
    report.notes.append(
        f"{len(nodes):,} nodes, {len(network):,} links, and {sum(d for _, d in trips):,.10g} trips "
        f"from {len(model.origins):,} origin{'s' * (len(model.origins) > 1)}."
    )
    report.notes += network.notes
    if staying := sum(demand for (start, end), demand in trips if start == end):
        report.notes.append(f"Trips within one zone, which use no link: {staying:,.10g}.")
    is_weighed = options.toll_weight or any(each.toll_weight for each in classes.values())
    if network.toll.any() and not is_weighed:
        report.notes.append("The file's tolls do not count unless --toll-weight is given.")
    if options.toll_weight and not network.toll.any():
        report.notes.append("--toll-weight has no effect, as no link has a toll.")
    _add_findings(report, model, len(caps))
    if reference is not None:
        _compare(report, model, reference, options.reference.name)
    report.tables["links.csv"] = lambda: model.link_table(report.eq)
    report.tables["trips.csv"] = lambda: model.trip_table(report.eq)
    report.pictures["map.png"] = lambda: model.draw(report.eq, positions)
    report.files["flow.tntp"] = lambda path: model.write_flows(report.eq, path)
    return report


def _compare(report: cli.Report, model: Assignment, reference: Floats, name: str) -> None:
    """Two equilibria may differ on links of constant time, so those are reported apart."""
    errors = abs(np.asarray(report.eq.aggregate) - reference)
    network, rises = model.network, model._delay.rises
    worst = (errors * rises).argmax()
    report.fields["largest_difference"] = largest = (errors * rises)[worst]
    where = f", on {network.tails[worst]} > {network.heads[worst]}" * bool(largest)
    report.lines.append(f"Largest difference from {name}: {largest:.3g} vehicles{where}")
    if not rises.all():
        report.lines.append(
            f"  and {errors[~rises].max():.3g} on links of constant time, whose volumes need not "
            "be unique"
        )


def _add_findings(report: cli.Report, model: Assignment, named_caps: int) -> None:
    links, trips = model.link_table(report.eq), model.trip_table(report.eq)
    gap, objective = model.relative_gap(report.eq), model.objective(report.eq)
    vehicles = sum(flows.sum(axis=0) for flows in model._flows(report.eq))
    total_time = float(vehicles @ links["time"].to_numpy())
    mean = np.average(trips["cost"], weights=trips["demand"])
    dearest = trips["cost"].to_numpy().argmax()
    report.fields |= {"relative_gap": gap, "objective": objective, "total_time": total_time}
    report.lines += [
        f"Relative gap: {gap:.2g}",
        f"Beckmann objective: {objective:,.4f}",
        f"Total travel time: {total_time:,.4f}",
        f"Origin-destination cost by the cheapest path: mean {mean:.6g}, most "
        f"{trips['cost'][dearest]:.6g} (from {trips['origin'][dearest]} to "
        f"{trips['destination'][dearest]})",
    ]
    caps = model.cap_table(report.eq)
    report.fields["cap_tolls"] = links["cap_toll"].to_numpy()
    report.fields["caps"] = records = caps[:named_caps].to_dict("records")
    report.lines += [
        f"Cap of {cap['cap']:,g} on {named(cap['links'])}: {cap['volume']:,.2f} vehicles, "
        f"toll {cap['toll']:.4f}"
        for cap in records
    ]
    if len(caps) > named_caps:
        tolled = (caps["toll"][named_caps:] > 1e-6 * links["cost"].mean()).sum()
        report.lines.append(f"Links that the cap ratio tolls: {tolled:,} of {len(links):,}")


command = cli.Command("Traffic assignment on TNTP or GMNS files", _add_arguments, _run, "wardrop")
