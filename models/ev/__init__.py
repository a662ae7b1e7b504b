"""Charging of electric vehicles: the paper's fleet, or a table of real charges."""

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
