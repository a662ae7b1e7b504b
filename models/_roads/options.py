"""Caps, as both road commands take them."""

from __future__ import annotations

import argparse
from collections.abc import Hashable, Iterable
from typing import Any

from cvxgame import Game, InfeasibleError, ModelError, cli

from .._text import listed


def add_cap(add: Any, limit: str, meaning: str) -> None:
    add(
        "--cap",
        action="append",
        nargs="+",
        default=[],
        metavar=(f"FROM TO {limit}", ""),
        help=f"{meaning}; several pairs FROM TO share the cap; may be repeated",
    )


def parse_caps(options: argparse.Namespace, nodes: Iterable[Hashable]) -> dict[Any, float]:
    """`FROM TO [FROM TO ...] LIMIT` as a mapping from tuples of edges to limits."""
    labels = {str(node): node for node in nodes}
    caps: dict[Any, float] = {}
    for given in options.cap:
        *ends, last = given
        try:
            limit = float(last)
        except ValueError:
            limit = -1.0
        if not ends or len(ends) % 2 or not 0 <= limit < float("inf"):
            raise ModelError(
                "--cap takes pairs of nodes and then a number from 0 up, as in `--cap 4 7 0.5`, "
                f"not `{' '.join(given)}`. File names go before it."
            )
        if unknown := [repr(end) for end in ends if end not in labels]:
            raise ModelError(f"--cap names {listed(unknown)}, but the network has no such node.")
        pairs = zip(ends[::2], ends[1::2], strict=True)
        edges = tuple((labels[tail], labels[head]) for tail, head in pairs)
        caps[edges] = min(limit, caps.get(edges, limit))
    return caps


def solve(game: Game, options: argparse.Namespace) -> cli.Report:
    """Both models check that every trip has a path, so only the caps can make a game infeasible."""
    try:
        return cli.solve(game, options)
    except InfeasibleError as error:
        if not game.coupling:
            raise
        raise InfeasibleError(
            f"The caps leave too little room for the trips that have no way round them.\n{error}"
        ) from None


def named(edges: Iterable[tuple[Any, ...]]) -> str:
    return listed([f"{edge[0]} > {edge[1]}" for edge in edges])
