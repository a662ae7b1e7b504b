"""Count the rows of a table that cannot be used, by reason."""

import numpy as np

from cvxgame import ModelError

from .._arrays import Flags
from .._tables.table import Table
from .._text import listed


def usable_rows(table: Table, faults: dict[str, Flags]) -> tuple[Flags, dict[str, int]]:
    """The rows without a fault, and counts of the others, each under its first fault."""
    usable = np.ones(len(table), dtype=bool)
    counts, reasons = {}, []
    damage = {
        "more fields than the header": table.overfull,
        "the file stops in mid-row": table.cut_short & (table.lines == table.lines[-1]),
    }
    for reason, faulty in (damage | faults).items():
        lines = table.lines[usable & faulty]
        usable &= ~faulty
        if lines.size:
            counts[reason] = int(lines.size)
            places = listed([str(line) for line in lines], most=3)
            word = table.row_word + "s" * (lines.size > 1)
            reasons.append(f"{lines.size:,} ({reason}): {word} {places}")
    if not usable.any():
        raise ModelError(f"{table.source} has no usable row. Left out {'; '.join(reasons)}.")
    table.notes.extend(f"Left out {reason}." for reason in reasons)
    return usable, counts
