"""Charging of electric vehicles, for a generated fleet or a table of real charges.

The model is that of Paccagnan, Gentile, Parise, Kamgarpour and Lygeros, "Nash and Wardrop
equilibria in aggregative games with coupling constraints", called *the paper* below.

.. data:: BASE_LOAD

    The default demand other than charging, in kW per vehicle. It is a read-only array for the 24
    hours from midnight. From 20:00 to 12:00 it follows the paper's Figure 1, and the afternoon
    is filled in.
"""

from ._base_load import BASE_LOAD, BaseLoad, read_base_load
from ._calendar import Calendar
from ._charges import Charges, read_charges
from ._fleet import Fleet, generate_fleet
from ._game import charging_game
from ._picture import draw_calendar, draw_load
from ._tariff import Tariff, design_tariff

__all__ = [
    "BASE_LOAD",
    "BaseLoad",
    "Calendar",
    "Charges",
    "Fleet",
    "Tariff",
    "charging_game",
    "design_tariff",
    "draw_calendar",
    "draw_load",
    "generate_fleet",
    "read_base_load",
    "read_charges",
]
