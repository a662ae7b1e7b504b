"""Generated tables in the shapes that publishers export."""

import datetime
import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cvxgame.models import ev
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
