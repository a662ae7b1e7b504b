"""Route choice, in which drivers trade their preferred routes against queues.

The model is that of Paccagnan, Gentile, Parise, Kamgarpour and Lygeros, "Nash and Wardrop
equilibria in aggregative games with coupling constraints", called *the paper* below.
"""

from ._files import read_roads
from ._game import RouteChoice
from ._generate import Drivers, generate_town, random_drivers
from ._paths import Route
from ._queue import travel_time

__all__ = [
    "Drivers",
    "Route",
    "RouteChoice",
    "generate_town",
    "random_drivers",
    "read_roads",
    "travel_time",
]
