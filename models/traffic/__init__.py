"""Static traffic assignment, on networks in the TNTP or GMNS format, or given as arrays."""

from ._classes import VehicleClass
from ._files import read_flows, read_network, read_positions, read_trips
from ._game import Assignment
from ._links import Network
from ._tolls import Tolls

__all__ = [
    "Assignment",
    "Network",
    "Tolls",
    "VehicleClass",
    "read_flows",
    "read_network",
    "read_positions",
    "read_trips",
]
