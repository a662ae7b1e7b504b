"""A reader takes a column or a unit in silence only if the header says what it is."""

import io
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from cvxgame.models import ev, route
from numpy.testing import assert_allclose

import cvxgame as cg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def loads(*names):
    """The k-th named column holds 100 k plus the hour."""
    columns = {name: 100 * k + np.arange(24.0) + 0.5 for k, name in enumerate(names, 1)}
    return pd.DataFrame({"Time": [f"{hour:02}:00" for hour in range(24)], **columns})


def text(*lines):
    return io.StringIO("\n".join(lines) + "\n")


@pytest.mark.parametrize(
    "name",
    ["Price [EUR/MWh]", "LMP", "spot_eur_mwh", "$/MWh", "Air (°C)", "Load (%)", "gCO2/kWh", "Hz"],
)
def test_another_quantity_is_no_load(name):
    with pytest.raises(cg.ModelError, match="there is no load"):
        ev.read_base_load(loads(name))
    with pytest.raises(cg.ModelError, match="is not in W"):
        ev.read_base_load(loads(name), load=name)
    assert ev.read_base_load(loads(name, "Load (kW)")).kw[0] == 200.5
    assert ev.read_base_load(loads(name), load=name, unit="kW").kw[0] == 100.5


def test_a_column_of_units_may_show_a_price():
    with pytest.raises(cg.ModelError, match="is not in W"):
        ev.read_base_load(loads("Demand").assign(Unit="EUR/MWh"))


@pytest.mark.parametrize(
    "names", [["kW"], ["Total load (kW)", "Wind"], ["Temperature-corrected load (kW)"], ["P/kW"]]
)
def test_a_load_that_its_header_names_needs_no_warning(names):
    assert ev.read_base_load(loads(*names)).kw[0] == 100.5


@pytest.mark.parametrize(
    ("names", "unit", "words"),
    [
        (["North demand (kW)", "Nation"], None, "for the load, and not 'Nation'"),
        (["Solar (kW)"], None, r"Took 'Solar \(kW\)' for the load"),
        (["x"], "kW", "Took 'x' for the load"),
        (["Load"], None, "taken to be in kW .*MW"),
    ],
)
def test_a_guess_of_the_load_warns(names, unit, words):
    with pytest.warns(UserWarning, match=words):
        assert ev.read_base_load(loads(*names), unit=unit).kw[0] == 100.5
    assert ev.read_base_load(loads(*names), load=names[0], unit="kW").kw[0] == 100.5


def test_several_demands_are_asked_about():
    with pytest.raises(cg.ModelError, match="'ND', 'TSD' or 'WALES_DEMAND'"):
        ev.read_base_load(loads("ND", "TSD", "WALES_DEMAND"))


@pytest.mark.parametrize(("name", "kw"), [("Load (kW)", 1), ("Load (kWh)", 2)])
def test_loads_on_every_second_row_last_two_rows(name, kw):
    times = pd.date_range("2019-01-14", periods=3 * 96, freq="15min")
    values = np.arange(len(times)) + 1.0
    table = pd.DataFrame({"Time": times, name: np.where(values % 2, values, np.nan)})
    charge = pd.DataFrame({"start": ["2019-01-14 01:00"], "end": ["2019-01-15 07:00"], "kWh": [9]})
    calendar = ev.read_charges(charge, step=30).fleet.calendar
    assert_allclose(ev.read_base_load(table, calendar=calendar).kw, kw * values[:124:2])
    table.loc[10, name] = np.nan
    with pytest.raises(cg.ModelError, match="no base load from 2019-01-14T02:30"):
        ev.read_base_load(table, calendar=calendar)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Duration", ["03:00:00", "26:30:00"]),
        ("Charging time (hh:mm)", ["3:00", "26:30"]),
        ("duration_min", ["180", "1590"]),
        ("Dauer (h)", ["3", "26,5"]),
        ("Duration", ["PT3H", "P1DT2H30M"]),
        ("Duration", ["3h", "1 days 02:30:00"]),
    ],
)
def test_a_start_with_a_duration(name, cells):
    rows = [f"2022-07-06 12:00;{cell};5" for cell in cells]
    fleet = ev.read_charges(text(f"Start;{name};kWh", *rows), step=30).fleet
    assert (fleet.rate > 0).sum(axis=1).tolist() == [6, 53]


def test_the_stay_is_the_time_plugged_in_unless_another_is_named():
    lines = ["Date,Time,Charging time,Total duration,kWh", "2022-07-06,12:00,1:00:00,4:00:00,5"]
    assert (ev.read_charges(text(*lines)).fleet.rate > 0).sum() == 4
    assert (ev.read_charges(text(*lines), end="Charging time").fleet.rate > 0).sum() == 1
    with pytest.raises(cg.ModelError, match="'Duration' has no unit"):
        ev.read_charges(text("Start,Duration,kWh", "2022-07-06 12:00,90,5"))


@pytest.mark.parametrize(
    "readings",
    ["MeterStart,MeterStop", "Meter before (kWh),Meter after (kWh)", "Initial kWh,Final kWh"],
)
def test_a_meters_readings_are_neither_times_nor_the_energy(readings):
    row = "2022-07-06 12:00,2022-07-06 15:00,45100.5,45107.75,7.25"
    charges = ev.read_charges(text(f"Start,End,{readings},Energy (kWh)", row))
    assert charges.fleet.need.tolist() == [7.25]


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("Start,End,Meter reading (kWh)", "for each charge's energy"),
        ("Start,End,Energy", "taken to be in kWh"),
        ("Start,Second,kWh", "Took 'Second' for the end"),
    ],
)
def test_a_guess_in_a_table_of_charges_warns(header, words):
    with pytest.warns(UserWarning, match=words):
        charges = ev.read_charges(text(header, "2022-07-06 12:00,2022-07-06 15:00,7.25"))
    assert charges.fleet.need.tolist() == [7.25]


@pytest.mark.parametrize("opening", ["[", '{"_items": ['])
def test_json_that_ends_after_a_whole_record(opening):
    record = {"start": "2022-07-06 12:00", "end": "2022-07-06 15:00", "kWh": 7, "more": [{"a": 1}]}
    whole = opening + ",".join([json.dumps(record)] * 2)
    for ending in ("", ","):
        charges = ev.read_charges(text(whole + ending))
        assert len(charges.lines) == 2
        assert "unclosed" in str(charges)
    with pytest.raises(cg.ModelError, match="may be cut short"):
        ev.read_charges(text(whole[:-2]))


def test_osmnx_speeds_are_the_same_in_a_graph_and_in_its_tables():
    tags = [
        ("primary", "DE:rural", 80),
        ("primary", ["30", "50"], 40),
        (["primary", "trunk"], None, 60),
        ("motorway", "none", 120),
        ("motorway", "120", 120),
        ("residential", "DE:zone:30", 30),
        ("service", None, 70),
    ]
    graph = nx.MultiDiGraph()
    for k, (highway, limit, _) in enumerate(tags):
        graph.add_edge(k, k + 1, osmid=k, length=1112.0, highway=highway, maxspeed=limit)
    nodes = pd.DataFrame({"osmid": list(graph), "x": 8.5, "y": 50 + 0.01 * np.arange(len(graph))})
    edges = nx.to_pandas_edgelist(graph, "u", "v").assign(oneway=True)
    for roads in (graph, route.read_roads(nodes, edges)):
        seconds = route.RouteChoice(roads, route.Drivers([0], [1], [1.0])).free_time
        assert_allclose(3.6 * 1112 / seconds, [kph for *_, kph in tags])


def gmns(lengths, **more):
    nodes = pd.DataFrame({"node_id": [1, 2, 3], "x_coord": -111.9, "y_coord": [33.4, 33.41, 33.42]})
    ends = {"link_id": [1, 2], "from_node_id": [1, 2], "to_node_id": [2, 3]}
    return route.read_roads(nodes, pd.DataFrame(ends | {"length": lengths} | more))


def test_lengths_are_held_against_the_coordinates():
    assert gmns(1200.0).edges[1, 2, 1]["length"] == 1200
    with pytest.warns(UserWarning, match="would fit in ft"):
        assert gmns(4000.0).edges[1, 2, 1]["length"] == pytest.approx(1219.2)


def test_cars_keep_off_footpaths():
    assert list(gmns(1200.0, allowed_uses=["auto; bike", "WALK, BIKE"]).edges) == [(1, 2, 1)]
