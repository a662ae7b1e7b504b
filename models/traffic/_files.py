"""Read and write files of the Transportation Networks collection (TNTP), and detect GMNS."""

from __future__ import annotations

import os
import re
from collections import defaultdict, deque
from decimal import Decimal
from itertools import compress
from math import fsum
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cvxgame import ModelError
from cvxgame._base.files import written_whole

from .._arrays import Floats, one_each
from .._roads.columns import FROM, NODE_COLUMNS, TO
from .._text import FilePath, decode, listed, read_bytes
from ._lines import Row, TntpFile, without_comment
from ._links import Network

if TYPE_CHECKING:
    from .._tables.table import Source

_LINK_COLUMNS = {
    "init_node": FROM,
    "term_node": TO,
    "capacity": "capacity cap",
    "length": "length distance",
    "free_flow_time": "freeflowtime freetime fft fftt",
    "b": "b alpha",
    "power": "power beta",
    "speed": "speed speedlimit",
    "toll": "toll tolls",
}
_FLOW_COLUMNS = {"from": FROM, "to": TO, "volume": "volume flow"}
_INFINITE = re.compile(r"\+?(?:inf(?:inity)?|\u221e)", re.I)
_HEAD = 100_000  # characters in which a file shows its format
_GMNS = re.compile(r"from[ _]?node[ _]?id", re.I)
# A matrix may begin with "origin" too, but then more zones follow on that line.
_ORIGIN_LINE = re.compile(r"<[A-Z _]+>|^\W*origin[\s:;\"]*\d+(?:[\s,;\"]*$|.*:)", re.I | re.M)
_ORIGIN = re.compile(r"origin[\s:;]*([^\s;]+)(.*)", re.I)


def read_network(
    path: FilePath, *, encoding: str | None = None, length_unit: str | None = None
) -> Network:
    r"""Read the links of a road network in the TNTP or the GMNS format.

    TNTP is the format of the Transportation Networks collection, and GMNS is the General Modeling
    Network Specification.

    Parameters
    ----------
    path
        A `*_net.tntp` file, or GMNS's `link.csv` or its folder. A `node.csv` and a `config.csv`
        beside `link.csv` give the zones and the units.
    encoding
        The encoding of a file that is neither UTF-8 nor UTF-16.
    length_unit
        The unit of GMNS's lengths if nothing else states it: `"m"`, `"km"`, `"mi"` or `"ft"`. A
        TNTP file keeps its own units.

    Returns
    -------
    Network
        The links in the file's order, without those that are closed. From GMNS, times are in
        minutes and lengths in kilometres.

    Raises
    ------
    ModelError
        If the file cannot be understood, or contradicts its own header.

    Examples
    --------
    >>> from pathlib import Path
    >>> from cvxgame.models import traffic
    >>> header = "~ init_node term_node capacity length free_flow_time b power ;\n"
    >>> _ = Path("small_net.tntp").write_text(header + "1 2 900 5 6 0.15 4 ;\n")
    >>> traffic.read_network("small_net.tntp").capacity.tolist()
    [900.0]
    """
    path = (
        Path(path, "link.csv") if Path(path).is_dir() and Path(path, "link.csv").is_file() else path
    )
    if is_gmns(path, encoding):
        from ._gmns import read_gmns  # which imports pandas

        return read_gmns(Path(path), encoding, length_unit)
    if length_unit is not None:
        raise ModelError(f"{path} is a TNTP file, whose units are kept. Leave out the length unit.")
    file = TntpFile(path, encoding)
    links, nodes = file.count("NUMBER OF LINKS"), file.count("NUMBER OF NODES")
    file.count("NUMBER OF ZONES")
    if any(_ORIGIN.match(line.text) for line in file.lines[:5]):
        raise ModelError(f"{file.name} holds trips, not links. The network file comes first.")
    rows = file.rows(_LINK_COLUMNS, list(_LINK_COLUMNS), 7, "network")
    if links is not None and links != len(rows):
        cause = "the file may be cut short" if len(rows) < links else "correct one or the other"
        raise file.error(
            file.metadata["NUMBER OF LINKS"].number,
            f"the header announces {links:,} links, but there are {len(rows):,}; {cause}",
        )
    ends = np.array([_ends(file, row, "init_node", "term_node") for row in rows])
    if nodes is not None and len(np.unique(ends)) > nodes:
        row = int(ends.max(axis=1).argmax())
        raise file.error(
            rows[row].line,
            f"node {ends[row].max()} is unknown: the header announces {nodes:,} nodes, and the "
            f"links join {len(np.unique(ends)):,}",
        )
    is_closed = np.array([bool(_INFINITE.fullmatch(row.cells["free_flow_time"])) for row in rows])
    closed, ends = [(tail, head) for tail, head in ends[is_closed].tolist()], ends[~is_closed]
    rows = list(compress(rows, ~is_closed))
    if not rows:
        raise ModelError(f"{file.name} has no open link: every free_flow_time is infinite.")
    if closed:
        file.notes.append(
            f"{file.name}: links of infinite time are closed, and left out: "
            f"{listed([f'{tail} to {head}' for tail, head in closed])}."
        )
    capacity, free_time, b, power, length, toll = (
        np.array([file.number(row.line, row.cells.get(name, "0"), f"the {name}") for row in rows])
        for name in ("capacity", "free_flow_time", "b", "power", "length", "toll")
    )
    blocked = (capacity == 0) & (free_time * b * power > 0)
    if blocked.any():
        raise file.error(
            rows[blocked.argmax()].line,
            "the capacity is 0, so the link's time is undefined; give it one or remove the link",
        )
    first_thru = None
    if "FIRST THRU NODE" in file.metadata:
        first_thru = file.whole(*file.metadata["FIRST THRU NODE"], "<FIRST THRU NODE>")
    else:
        file.notes.append(f"{file.name} has no <FIRST THRU NODE>, so any node may be crossed.")
    for key, option in [("TOLL FACTOR", "toll"), ("DISTANCE FACTOR", "length")]:
        if key in file.metadata and file.number(*file.metadata[key], f"<{key}>"):
            file.notes.append(
                f"{file.name} has <{key}> {file.metadata[key].text}, which applies only if it "
                f"is given as the {option} weight."
            )
    tails, heads = ends.T
    notes = tuple(file.notes)
    network = Network(tails, heads, capacity, free_time, b, power, length, toll, first_thru, notes)
    network._closed = frozenset(closed)
    return network


def is_gmns(path: FilePath, encoding: str | None) -> bool:
    head = _head(path, encoding)
    return bool(_GMNS.search(head)) and not re.search(
        r"free[ _]?flow[ _]?time|<NUMBER OF", head, re.I
    )


def _head(path: FilePath, encoding: str | None) -> str:
    """The start of a file's text. A workbook has none."""
    raw = read_bytes(path)
    return "" if raw.startswith(b"PK") else decode(raw, str(path), encoding)[0][:_HEAD]


def read_trips(
    path: Source,
    network: Network | None = None,
    *,
    encoding: str | None = None,
    column: str | int | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> dict[tuple[int, int], float]:
    r"""Read the demand between origins and destinations.

    Parameters
    ----------
    path
        A `*_trips.tntp` file, or a table as delimited text, JSON, a workbook or a DataFrame. The
        table has the columns origin, destination and trips, as GMNS's `demand.csv` does. Or it is a
        matrix, with the origins down its left side and the destinations above it.
    network
        If it is given, zones are translated to its nodes, and an unknown zone is an error that
        cites the line.
    encoding
        The encoding of a file that is neither UTF-8 nor UTF-16.
    column
        The column of trips, for a table that has several.
    decimal
        A table's decimal mark, `"."` or `","`. By default it is recognized from the numbers.
    sheet
        The sheet of a workbook in which several hold data.

    Returns
    -------
    dict
        The positive demands, by the nodes `(origin, destination)`.

    Raises
    ------
    ModelError
        If the file cannot be understood, or contradicts its own header.

    Examples
    --------
    >>> from pathlib import Path
    >>> from cvxgame.models import traffic
    >>> _ = Path("small_trips.tntp").write_text("Origin 1\n2 : 40; 3 : 15;\n")
    >>> traffic.read_trips("small_trips.tntp")
    {(1, 2): 40.0, (1, 3): 15.0}
    """
    if isinstance(path, str | os.PathLike) and column is None:
        is_named = str(path).lower().endswith(".tntp")
        if is_named or _ORIGIN_LINE.search(_head(path, encoding)):
            return _read_tntp_trips(path, network, encoding)
    from ._demand import read_demand  # which imports pandas

    return read_demand(path, network, column, encoding, decimal, sheet)


def _read_tntp_trips(
    path: FilePath, network: Network | None, encoding: str | None
) -> dict[tuple[int, int], float]:
    file = TntpFile(path, encoding)
    file.count("NUMBER OF ZONES")
    known = None if network is None else {*network.tails.tolist(), *network.heads.tolist()}
    trips: dict[tuple[int, int], float] = {}
    origin, origin_line, last_entry = None, 0, ""
    for line, text in file.lines:
        text = without_comment(text)
        if heading := _ORIGIN.match(text):
            origin, origin_line, text = file.whole(line, heading[1], "the origin"), line, heading[2]
        if origin is None:
            if re.match(r"\d+\s*:\s*[\d.]+\s*(;|$)", text):
                raise file.error(line, "there are trips before the first `Origin` line")
            continue
        for entry in re.sub(r"\s*:\s*", ":", text).replace(";", " ").split():
            end, colon, amount = entry.partition(":")
            if not colon or not amount:
                raise file.error(line, f"{entry[:40]!r} is not of the form `destination : trips;`")
            pair, last_entry = (origin, file.whole(line, end, "the destination")), text
            demand = file.number(line, amount, f"the demand from {pair[0]} to {pair[1]}")
            if pair in trips:
                raise file.error(line, f"the demand from {pair[0]} to {pair[1]} is given twice")
            trips[pair] = demand
            if demand and known is not None and not known.issuperset(pair):
                at, node = (line, pair[1]) if origin in known else (origin_line, origin)
                open_ = "open " * bool(network and network._closed)
                raise file.error(
                    at, f"node {node} has trips, but is on no {open_}link of the network"
                )
    if origin is None:
        raise ModelError(f"{file.name} has no `Origin` line. Is it a TNTP trips file?")
    _check_total(file, fsum(trips.values()), ends_cleanly=last_entry.rstrip().endswith(";"))
    return {pair: demand for pair, demand in trips.items() if demand}


def _check_total(file: TntpFile, total: float, ends_cleanly: bool) -> None:
    if "TOTAL OD FLOW" not in file.metadata:
        return
    line, cell = file.metadata["TOTAL OD FLOW"]
    stated = file.number(line, cell, "<TOTAL OD FLOW>")
    last_digit = 10.0 ** min(int(Decimal(cell).as_tuple().exponent), 300)
    # Published totals were often taken before the entries were rounded.
    if abs(total - stated) > max(last_digit / 2, (1e-5 if ends_cleanly else 1e-12) * stated):
        cause = "the file may be cut short; if not, " if total < stated else ""
        raise file.error(
            line,
            f"the header announces {stated:,.10g} trips, but there are {total:,.10g}; {cause}"
            "correct or remove this line",
        )


def read_positions(
    path: FilePath, *, encoding: str | None = None
) -> dict[int, tuple[float, float]]:
    r"""Read the coordinates of the nodes, for drawing a map.

    Parameters
    ----------
    path
        A `*_node.tntp` file.
    encoding
        The encoding of a file that is neither UTF-8 nor UTF-16.

    Returns
    -------
    dict
        The position `(x, y)` of each node.

    Examples
    --------
    >>> from pathlib import Path
    >>> from cvxgame.models import traffic
    >>> _ = Path("small_node.tntp").write_text("Node X Y ;\n1 0 0 ;\n2 3 4 ;\n")
    >>> traffic.read_positions("small_node.tntp")
    {1: (0.0, 0.0), 2: (3.0, 4.0)}
    """
    file = TntpFile(path, encoding)
    places: dict[int, tuple[float, float]] = {}
    for line, cells in file.rows(NODE_COLUMNS, list(NODE_COLUMNS), 3, "node"):
        node = file.whole(line, cells["node"], "the node")
        x, y = (file.number(line, cells[axis], axis, signed=True) for axis in "xy")
        if places.setdefault(node, (x, y)) != (x, y):
            raise file.error(line, f"node {node} has a second, different position")
    return places


def read_flows(path: FilePath, network: Network, *, encoding: str | None = None) -> Floats:
    r"""Read the volume on each link, as from a published solution.

    Parameters
    ----------
    path
        A `*_flow.tntp` file.
    network
        The network that the file is for.
    encoding
        The encoding of a file that is neither UTF-8 nor UTF-16.

    Returns
    -------
    numpy.ndarray
        The volumes, in the order of the network's links.

    Raises
    ------
    ModelError
        If the file lacks a link of the network, or has one that the network lacks.

    Examples
    --------
    >>> from pathlib import Path
    >>> from cvxgame.models import traffic
    >>> network = traffic.Network([1, 2], [2, 1], capacity=10, free_time=1)
    >>> _ = Path("small_flow.tntp").write_text("From To Volume\n2 1 5\n1 2 8\n")
    >>> traffic.read_flows("small_flow.tntp", network).tolist()
    [8.0, 5.0]
    """
    file = TntpFile(path, encoding)
    waiting: dict[tuple[int, int], deque[int]] = defaultdict(deque)
    for link, ends in enumerate(zip(network.tails.tolist(), network.heads.tolist(), strict=True)):
        waiting[ends].append(link)
    volumes = np.zeros(len(network))
    for row in file.rows(_FLOW_COLUMNS, list(_FLOW_COLUMNS), 3, "flow"):
        tail, head = ends = _ends(file, row, "from", "to")
        volume = file.number(row.line, row.cells["volume"], "the volume")
        if ends in network._closed and not volume:
            continue
        if not waiting.get(ends):
            further = "further " * (ends in waiting)
            raise file.error(row.line, f"the network has no {further}link from {tail} to {head}")
        volumes[waiting[ends].popleft()] = volume
    if missing := [
        f"{tail} to {head}"
        for (tail, head), links in waiting.items()
        if links and (tail, head) not in network._closed
    ]:
        raise ModelError(f"{file.name} may be cut short: it has no volume from {listed(missing)}.")
    return volumes


def write_flows(path: FilePath, network: Network, volume: ArrayLike, cost: ArrayLike) -> None:
    """Write a `*_flow.tntp` file, whole or not at all, with every digit of each number."""
    columns = (
        network.tails.tolist(),
        network.heads.tolist(),
        one_each(volume, len(network), "The volume").tolist(),
        one_each(cost, len(network), "The cost").tolist(),
    )
    rows = [("From", "To", "Volume", "Cost"), *zip(*columns, strict=True)]
    with written_whole(path) as temporary:
        temporary.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows), "ascii")


def _ends(file: TntpFile, row: Row, tail: str, head: str) -> tuple[int, int]:
    return (
        file.whole(row.line, row.cells[tail], "the link's first node"),
        file.whole(row.line, row.cells[head], "the link's second node"),
    )
