"""The options that every command takes."""

import argparse
import math
from pathlib import Path
from typing import NoReturn

from cvxgame._base.errors import ModelError
from cvxgame._methods.options import DEFAULT_TOL, METHODS
from cvxgame._model.declaration import CONCEPTS


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def add_common(parser: argparse.ArgumentParser, concept: str) -> None:
    add = parser.add_argument_group("solving").add_argument
    add("--concept", type=str.lower, choices=CONCEPTS, default=concept, help=f"default: {concept}")
    add(
        "--method",
        type=lambda name: name.lower().replace("-", "_"),
        choices=METHODS,
        default="auto",
        metavar="NAME",
        help=f"{', '.join(METHODS)} (default: auto)",
    )
    add(
        "--solver",
        type=str.upper,
        choices=["CLARABEL", "OSQP"],
        help="send every agent's problem to this solver",
    )
    add("--tol", type=_positive, default=DEFAULT_TOL, help="the residual to reach (default: 1e-6)")
    add("--max-iters", type=_count, metavar="N", help="stop after this many rounds")
    add("--time-limit", type=_positive, metavar="SECONDS", help="stop solving after this long")
    add("--threads", type=_count, metavar="N", help="use at most this many (default: every core)")
    add("--scheduler", metavar="ADDRESS", help="run the agents on this Dask scheduler's workers")
    add("--no-verify", action="store_true", help="skip the certificate")

    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help="write tables, a picture and the result here")
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--verbose", action="store_true", help="show progress on standard error")


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)
