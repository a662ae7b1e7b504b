"""Route choice: drivers trade their preferred routes against queues."""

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
