"""Notice that a publisher has swapped day and month wherever both are at most 12."""

import warnings
from dataclasses import replace

import numpy as np

from .._arrays import Floats
from .._tables.moments import DAY, Moments
from .._tables.table import Table

_MONTH = 27 * DAY  # the least by which a swap moves the next day
_FEWEST_IN_ORDER = 20  # dates: fewer may fall in order by chance
_MOST_LEFT = 0.25  # of the disorder, after a swap that explains it


def check_swap(table: Table, order: str, option: str, *columns: Moments) -> None:
    """Warn if a swap would put the rows in order, or shorten stays of a month to a night."""
    if columns[0].is_swapped:
        table.notes.append("Dates: day and month swapped back, where both are at most 12.")
        return
    written = [moments.seconds(order) for moments in columns]
    swapped = [replace(moments, is_swapped=True).seconds(order) for moments in columns]
    signs = [(_disorder(written[0]), _disorder(swapped[0]), "put the rows in order of time")]
    if len(columns) > 1:
        odd = [int((abs(end - start) > _MONTH).sum()) for start, end in (written, swapped)]
        signs.insert(0, (odd[0], odd[1], f"shorten {odd[0] - odd[1]:,} stays of a month or more"))
    for before, after, effect in signs:
        if after < _MOST_LEFT * before:
            table.notes.append(f"Dates: as written, but they look swapped ({option}).")
            warnings.warn(
                f"{table.source}: day and month seem to be swapped in dates up to the 12th. "
                f"Swapping them back would {effect}; give {option} (`swap_dates=True`) to do so.",
                stacklevel=4,
            )
            return


def _disorder(seconds: Floats) -> int:
    """How often the rows jump by a month against their general direction."""
    known = seconds[np.isfinite(seconds)]
    if len(np.unique(known // DAY)) < _FEWEST_IN_ORDER:
        return 0
    steps = np.diff(known)
    return int(min((steps > _MONTH).sum(), (steps < -_MONTH).sum()))
