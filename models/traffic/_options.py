"""The command's vehicle classes and its delay function."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp

import cvxgame as cg

from .._text import listed
from ._classes import VehicleClass
from ._files import is_gmns, read_trips
from ._links import Network

FIRST_CLASS = "cars"  # whose trips are the command's second argument
_NUMBERS = {
    "car-equivalents": "car_equivalents",
    "toll-weight": "toll_weight",
    "length-weight": "length_weight",
    "share": "share",
}
_KEYS = [*_NUMBERS, "column", "banned"]


def add_class(add: Any) -> None:
    add(
        "--class",
        dest="classes",
        action="append",
        nargs="+",
        default=[],
        metavar=("NAME FILE", "KEY=VALUE"),
        help=f"a class of vehicles and its trips, with any of {listed(_KEYS)} (as in 1-2,4-7); may "
        "be repeated",
    )


def parse_classes(options: argparse.Namespace, network: Network) -> dict[str, VehicleClass]:
    def trips(path: Any, column: str | None) -> dict[tuple[int, int], float]:
        given = {"encoding": options.encoding, "decimal": options.decimal}
        return read_trips(path, network, column=column, **given)

    path, found = options.trips, {}
    if path is None and not options.classes:
        folder = options.net if options.net.is_dir() else options.net.parent
        if not (options.net.is_dir() or is_gmns(options.net, options.encoding)):
            raise cg.ModelError("Give the file of trips after the network, or each `--class`.")
        path = folder / "demand.csv"
    if path is not None:
        found[FIRST_CLASS] = VehicleClass(trips(path, options.column))
    for words in options.classes:
        if len(words) < 2 or "=" in words[0] or words[0] in found:
            raise cg.ModelError(
                "--class takes a name of its own, a file of trips and then settings, as in "
                f"`--class trucks trucks.csv car-equivalents=2.5`, not `{' '.join(words)}`. The "
                f"trips after the network are those of the class {FIRST_CLASS!r}."
            )
        settings = dict(map(_setting, words[2:]))
        own, share = trips(Path(words[1]), settings.pop("column", None)), settings.pop("share", 1.0)
        found[words[0]] = VehicleClass({pair: share * d for pair, d in own.items()}, **settings)
    return found


def parse_delay(text: str, network: Network) -> Callable[[Any], Any]:
    """The text is the user's own Python, as a model file is."""
    names = ("free_time", "capacity", "b", "power", "length")
    known = {"cp": cp, "cg": cg, **{name: getattr(network, name) for name in names}}

    def delay(volume: Any) -> Any:
        try:
            return eval(text, {**known, "volume": volume})
        except Exception as error:  # the user's code can fail in any way
            raise cg.ModelError(
                f"--delay `{text}` fails: {error}. An example is "
                "`cp.multiply(free_time, 1 + (volume / capacity) ** 2)`."
            ) from None

    return delay


def _setting(word: str) -> tuple[str, Any]:
    key, _, value = word.partition("=")
    key = key.replace("_", "-")
    if key == "column" and value:
        return key, value
    if key == "banned" and re.fullmatch(r"\d+-\d+(,\d+-\d+)*", value):
        return key, [tuple(map(int, link.split("-"))) for link in value.split(",")]
    try:
        if 0 <= float(value) < math.inf:
            return _NUMBERS[key], float(value)
    except (KeyError, ValueError):
        pass
    raise cg.ModelError(
        f"--class has `{word}`, but its settings are {listed(_KEYS)}, as in `car-equivalents=2.5` "
        "and `banned=1-2,4-7`. No number may be negative, and file names go before the option."
    )
