"""Generated tables in the shapes that publishers export."""

import datetime
import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cvxgame.models import ev, route
from numpy.testing import assert_allclose

from cvxgame import ModelError

KW = 5.5 + 0.25 * (7 * np.arange(24) % 24)
TWO_DAYS = pd.date_range("2024-02-14", periods=48, freq="h")
HOUR = pd.Timedelta(hours=1)


def load(text, **options):
    return ev.read_base_load(io.StringIO(text), **options)


def by_hour(header, row):
    return "\n".join([header, *(row(hour, kw) for hour, kw in enumerate(KW))]) + "\n"


@pytest.mark.parametrize(
    "spelling",
    [
        "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}",
        "{0:%d/%m/%Y %H:%M:%S} (CET) - {1:%d/%m/%Y %H:%M:%S} (CET)",
        "{0:%Y-%m-%dT%H:%MZ}/{1:%Y-%m-%dT%H:%MZ}",
        "{0:%Y-%m-%d %H:%M}-{1:%H:%M}",
        "{0:%Y-%m-%d %H:%M} to {1:%H:%M}",
        "{0:%H.%M}\u2013{1:%H.%M}",
    ],
)
def test_an_interval_counts_from_its_start(spelling):
    rows = [f"{spelling.format(t, t + HOUR)},{KW[t.hour] / 1000:.5f}" for t in TWO_DAYS]
    assert_allclose(load("\n".join(["start - end,Load [MW]", *rows])).kw, KW)


@pytest.mark.parametrize(
    "index",
    [
        TWO_DAYS.to_period(),
        TWO_DAYS.astype(str),
        pd.Index(TWO_DAYS.time),
        pd.Index(TWO_DAYS.hour.to_numpy()),
        pd.to_timedelta(TWO_DAYS.hour, unit="h"),
        pd.IntervalIndex.from_arrays(TWO_DAYS, TWO_DAYS + HOUR),
        pd.MultiIndex.from_arrays([TWO_DAYS.date, TWO_DAYS.time]),
    ],
    ids=lambda index: f"{type(index).__name__} of {index.dtype}",
)
def test_an_index_of_times_is_used_and_keeps_the_columns_numbers(index):
    assert_allclose(ev.read_base_load(pd.Series(np.tile(KW, 2), index), load=1).kw, KW)


@pytest.mark.parametrize(
    ("name", "cell"),
    [("when", "{:%Y-%m-%d}"), ("slot", "week 7 @{:%H:%M}ish"), ("Time", "{:%A} shift")],
)
def test_time_that_cannot_be_read_is_named(name, cell):
    rows = [f"{cell.format(t)},{KW[t.hour]}" for t in TWO_DAYS]
    with pytest.raises(ModelError, match=f"'{name}' looks like time"):
        load("\n".join([f"{name},kW", *rows]))


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        (",Winter\n[Wh],weekday", 1e-3),
        ("All values in MW\ntime,weekday", 1e3),
        ("Unit: watts\ntime,weekday", 1e-3),
        ("Scaled to 1000 kWh/a\n[W],weekday", 1e-3),
        ("time,load in megawatts", 1e3),
        ("time,load (MWh/h)", 1e3),
        ("Building W with 22 kW chargers\ntime,weekday", 1),
    ],
)
def test_a_unit_is_found_anywhere_in_the_header(header, factor):
    assert_allclose(load(by_hour(header, "{}:00,{}".format)).kw, factor * KW)


@pytest.mark.parametrize(
    "header", ["A plant of 3 MW\ntime,load,k", "time,load,solar (MW)", "time,load (kVA),k"]
)
def test_a_unit_in_doubt_is_asked_for(header):
    text = by_hour(header, "{}:00,{},1".format)
    with pytest.raises(ModelError, match="--base-unit"):
        load(text, load=2)
    assert_allclose(load(text, load=2, unit="mw").kw, 1e3 * KW)


def test_a_price_gives_no_unit():
    assert_allclose(load(by_hour("time,load,EUR/MWh", "{}:00,{},1".format), load=2).kw, KW)


@pytest.mark.parametrize(
    ("first", "form"),
    [(45292 - 1e-8, "yyyy-mm-dd h:mm"), (1 / 24, "h:mm"), (1 / 24 - 1e-8, "h:mm")],
)
def test_a_spreadsheets_drift_and_its_24_00(first, form):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["time", "kW"])
    for hour, kw in enumerate(KW):
        book.active.append([first + hour / 24, kw])
        book.active.cell(hour + 2, 1).number_format = form
    book.save(saved)
    assert_allclose(ev.read_base_load(io.BytesIO(saved.getvalue())).kw, KW)


SESSION = {
    "connectionTime": "Tue, 05 Mar 2024 16:00:00 GMT",
    "disconnectTime": "Tue, 05 Mar 2024 20:00:00 GMT",
    "doneChargingTime": "Tue, 05 Mar 2024 18:00:00 GMT",
    "kWhDelivered": 6.125,
    "timezone": "America/Los_Angeles",
    "userInputs": [{"kWhRequested": 8.0}],
}


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"_meta": {"site": "generated"}, "_items": [SESSION] * 2}, indent=1),
        json.dumps([SESSION] * 2),
        f"{json.dumps(SESSION)}\n" * 2,
    ],
    ids=["object", "list", "lines"],
)
def test_json_sessions_follow_their_own_zone(text):
    charges = ev.read_charges(io.StringIO(text))
    assert charges.fleet.need.tolist() == [6.125] * 2
    assert np.flatnonzero(charges.fleet.rate[0]).tolist() == [8, 9, 10, 11]
    assert "not used: 'doneChargingTime'" in str(charges)
    with pytest.raises(ModelError, match="not valid JSON, and may be cut short"):
        ev.read_charges(io.StringIO(text[:-20]))


def published(day, is_swapped):
    return f"{day:%Y-%d-%m}" if is_swapped and day.day <= 12 else f"{day:%Y-%m-%d}"


def stays(nights, is_swapped):
    days = pd.date_range("2023-05-25", periods=70)
    ends = days + datetime.timedelta(nights)
    rows = [
        f"{published(a, is_swapped)} 20:00,{published(b, is_swapped)} 22:00,5"
        for a, b in zip(days, ends, strict=True)
    ]
    return io.StringIO("\n".join(["start,end,kWh", *rows]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("nights", [0, 1])
def test_swapped_dates_warn_and_can_be_swapped_back(nights):
    right = ev.read_charges(stays(nights, False), step=120).fleet
    with pytest.warns(UserWarning, match="--swap-dates"):
        ev.read_charges(stays(nights, True))
    mended = ev.read_charges(stays(nights, True), step=120, swap_dates=True).fleet
    assert (mended.rate != right.rate).sum() == 0


def test_a_swapped_series_warns_and_can_be_swapped_back():
    calendar = ev.read_charges(stays(0, False), step=1440).fleet.calendar
    days = pd.date_range("2023-01-01", "2023-12-31")
    rows = [f"{published(d, True)} {h}:00,{d.day_of_year}" for d in days for h in range(24)]
    text = "\n".join(["time,kW", *rows])
    with pytest.warns(UserWarning, match="--base-swap-dates"):
        load(text, calendar=calendar)
    assert_allclose(load(text, calendar=calendar, swap_dates=True).kw, 145 + np.arange(70))


def test_columns_by_number_and_a_unit_in_the_title():
    text = "Energy in Wh\na,b,c\n2024-03-14 22:00,2024-03-15 06:00,9500\n"
    assert ev.read_charges(io.StringIO(text), start=1, end=2, energy=3).fleet.need.tolist() == [9.5]
    with pytest.raises(ModelError, match="no column 4 for --energy"):
        ev.read_charges(io.StringIO(text), energy=4)


QUARTERS = pd.date_range("2024-02-14", periods=192, freq="15min")


def table(header, row, times):
    return "\n".join([header, *map(row, times)]) + "\n"


def one_day(day, step=60, timezone=None):
    stay = pd.DataFrame({"start": [f"{day} 10:00"], "end": [f"{day} 23:59"], "kWh": [5]})
    return ev.read_charges(stay, step=step, timezone=timezone).fleet.calendar


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Start,Usage,Units", lambda t: f"{t:%Y-%m-%d,%H:%M},{KW[t.hour] / 4},kWh"),
        ("Time,Value,Unit", lambda t: f"{t},{KW[t.hour] / 1000:.5f},MW"),
        ("Time,P/W", lambda t: f"{t},{KW[t.hour] * 1000}"),
        ("Bis,kW", lambda t: f"{t + HOUR / 4},{KW[t.hour]}"),
        ("Time,kW", lambda t: f"{t + HOUR / 4:%H:%M},{KW[t.hour]}"),
        ("Datum von,Datum bis,kW", lambda t: f"{t},{t + HOUR / 4},{KW[t.hour]}"),
        ("Hour,Minute,kWh", lambda t: f"{t.hour},{t.minute},{KW[t.hour] / 4}"),
        ("Hour,Minute,kWh", lambda t: f"{t.hour + 1},{t.minute + 15},{KW[t.hour] / 4}"),
        ("Date,Period,kW", lambda t: f"{t.date()},{4 * t.hour + t.minute // 15 + 1},{KW[t.hour]}"),
        ("Time,kW", lambda t: f"{t.to_julian_date() - 2415018.5:.4f},{KW[t.hour]}"),
        ("Time,kW", lambda t: f"{t - (t - QUARTERS[0]) * 1e-4:%Y-%m-%d %H:%M:%S},{KW[t.hour]}"),
    ],
)
def test_layouts_of_quarter_hours(header, row):
    text = table(header, row, QUARTERS)
    assert_allclose(load(text).kw, KW)
    assert_allclose(load(text, calendar=one_day("2024-02-15", 15)).kw, KW.repeat(4))


@pytest.mark.parametrize(
    ("header", "cell", "message"),
    [
        ("Load (1000 kW)", "2", "is not in W"),
        ("Current (A)", "2", "is not in W"),
        ("Value,Unit", "2,MVA", "is not in W"),
        ("Value,Unit", "2,{}", "has the units kw and mw"),
    ],
)
def test_a_unit_that_cannot_be_used_is_named(header, cell, message):
    with pytest.raises(ModelError, match=message):
        load(by_hour(f"Time,{header}", lambda h, _: f"{h}:00," + cell.format("kM"[h % 2] + "W")))


def test_a_missing_hour_is_named():
    with pytest.raises(ModelError, match=r"has no load for 03:00\.$"):
        load(table("Time,kW", lambda h: f"{h:02}:00,5", [h for h in range(24) if h != 3]))


def test_zones_in_one_table_are_not_averaged_silently():
    with pytest.warns(UserWarning, match="told apart by 'Name'"):
        found = load(table("Time,Name,kW", lambda t: f"{t},north,1\n{t},south,5", TWO_DAYS))
    assert_allclose(found.kw, 3)


def test_a_date_in_three_columns_makes_a_series():
    text = table("Year,Month,Day,Hour,kW", lambda t: f"{t:%Y,%m,%d,%H},{t.day}", TWO_DAYS)
    assert_allclose(load(text, calendar=one_day("2024-02-15")).kw, 15)


@pytest.mark.parametrize("day", ["2023-03-26", "2023-10-29"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("Time", lambda t: f"{t:%Y-%m-%d %H:%M}"),
        ("Interval end", lambda t: f"{t + HOUR:%Y-%m-%d %H:%M}"),
        ("Hour ending", lambda t: f"{t.tz_localize(None) + HOUR}"),
        ("Date,Hour", lambda t: f"{t.date()},{(t - t.normalize()) // HOUR + 1}"),
        ("Date,Hour", lambda t: f"{t.date()},{t.hour + 1}"),
        ("Time (UTC+1)", lambda t: f"{t.tz_convert('Etc/GMT-1'):%Y-%m-%d %H:%M}"),
        ("Time,Time zone", lambda t: f"{t:%Y-%m-%d %H:%M,%Z}"),
    ],
)
def test_a_series_keeps_its_order_when_the_clock_changes(day, order, header, stamp):
    zone = "Europe/Berlin"
    midnight = pd.Timestamp(day, tz=zone)
    times = pd.date_range(midnight - 24 * HOUR, periods=96, freq="h")[::order]
    text = table(f"{header},kW", lambda t: f"{stamp(t)},{100 + (t - midnight) / HOUR}", times)
    calendar = one_day(day, timezone=zone)
    found = load(text, timezone=zone, calendar=calendar)
    assert_allclose(found.kw, 100 + np.arange(len(calendar)))


def test_a_day_of_25_hours_does_not_shift_the_profile():
    times = pd.date_range("2023-10-28", periods=73, freq="h", tz="Europe/Berlin")
    rows = [f"{t.date()},{(t - t.normalize()) // HOUR + 1},{KW[t.hour]}" for t in times]
    assert_allclose(load("\n".join(["Date,Hour,kW", *rows])).kw, KW)


def test_a_series_may_change_its_resolution():
    times = TWO_DAYS[:24].append(QUARTERS[96:])
    text = table("Time,kW", lambda t: f"{t},{KW[t.hour]}", times)
    for day in ("2024-02-14", "2024-02-15"):
        assert_allclose(load(text, calendar=one_day(day)).kw, KW)


def test_records_may_lie_deep_in_json():
    rows = [{"period": f"{t:%Y-%m-%dT%H}", "value": KW[t.hour]} for t in TWO_DAYS]
    assert_allclose(load(json.dumps({"response": {"data": rows}})).kw, KW)


@pytest.mark.parametrize(
    "text",
    [
        "Start,End,kWh,Time Zone\n2023-05-14 16:00,2023-05-14 19:00,20,UTC",
        "All times in UTC\nStart,End,kWh\n2023-05-14 16:00,2023-05-14 19:00,20",
        "Export time 2023-06-01 UTC\nStart,End,kWh\n2023-05-14 18:00,2023-05-14 21:00,20",
        "Start,Start TZ,End,End TZ,kWh\n2023-05-14 09:00,PDT,2023-05-14 19:00,UTC,20",
        "Start,End,Energy,Unit\n2023-05-14 18:00,2023-05-14 21:00,20000,Wh",
        "Start,End,Energy/Wh\n2023-05-14 18:00,2023-05-14 21:00,20000",
    ],
)
def test_zones_and_units_of_charges_count_wherever_they_stand(text):
    fleet = ev.read_charges(io.StringIO(text), timezone="Europe/Berlin").fleet
    assert np.flatnonzero(fleet.rate[0]).tolist() == [18, 19, 20]
    assert_allclose(fleet.need, 20)


@pytest.mark.parametrize("start", [None, "start"])
def test_all_charges_may_start_at_midnight(start):
    text = "start,end,kWh\n2023-05-01 00:00,2023-05-01 03:00,20\n"
    fleet = ev.read_charges(io.StringIO(text), start=start).fleet
    assert np.flatnonzero(fleet.rate[0]).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("edges", "speeds"),
    [
        ({"u": [1, 2, 3], "v": [2, 3, 2], "key": 0}, [30, 30, 30]),
        ({"a_node": [1, 2], "b_node": [2, 3], "direction": [1, 0]}, [30, 30, 30]),
        (
            {"u": [1, 2, 3], "v": [2, 3, 2], "key": 0, "maxspeed": ["25 mph", "['40', '60']", "-"]},
            [25 * 1.609344, 50, 30],
        ),
    ],
)
def test_directions_and_limits_of_roads(edges, speeds):
    nodes = pd.DataFrame({"id": [1, 2, 3], "x": [0, 900, 0], "y": [0, 0, 900]})
    graph = route.read_roads(nodes, pd.DataFrame(edges | {"length": 900}))
    found = sorted(graph.edges(data="speed_kph"))
    assert [edge[:2] for edge in found] == [(1, 2), (2, 3), (3, 2)]
    assert_allclose([edge[2] for edge in found], speeds)
