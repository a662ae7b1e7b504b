"""Charges on the real calendar. The tables here are generated."""

import datetime
import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cvxgame.models import ev
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame.cli._main import main


def table(*rows):
    return pd.DataFrame(rows, columns=["start", "end", "kWh", "feeder"][: len(rows[0])])


DAYS = table(
    ("2023-05-01 22:10", "2023-05-02 06:30", 20, "A"),
    ("2023-05-02 18:00", "2023-05-04 07:00", 30, "B"),
    ("2023-05-02 18:20", "2023-05-02 18:40", 4, "A"),
    ("2023-05-03 00:00", "2023-05-03 09:00", 10, "A"),
)


def test_stays_lie_where_they_were_with_partial_steps_pro_rata():
    fleet = ev.read_charges(
        DAYS, from_date="2023-05-01", to_date=datetime.date(2023, 5, 2), step=30
    ).fleet
    rate = fleet.rate.toarray()
    assert (
        rate.shape == (3, 2 * (3 * 24 + 7)) and str(fleet.calendar.times[0]) == "2023-05-01T00:00"
    )
    assert_allclose(rate[0, 43:62], 7.4 * np.r_[0, 2 / 3, np.ones(16), 0])
    assert_allclose(rate[2, 83:87], [0, 4, 4, 0], rtol=1e-8)  # its limit was raised to 12 kW
    assert_allclose(rate.sum(axis=1) / 2, [7.4 * 25 / 3, 7.4 * 37, 4], rtol=1e-8)


def test_the_equilibrium_under_caps_in_total_kw():
    fleet = ev.read_charges(DAYS, step=30, feeder="feeder").fleet
    game = ev.charging_game(fleet, cost="quadratic", site_cap=4.5, feeder_caps={"B": 1})
    eq, x = game.solve("nash"), cp.Variable(fleet.rate.shape, nonneg=True)
    total, base = cp.sum(x, axis=0), np.resize(ev.BASE_LOAD.repeat(2), x.shape[1])
    potential = base @ total + cp.sum_squares(total) / 8 + (0.05 + 1 / 8) * cp.sum_squares(x)
    rules = [
        x <= fleet.rate.toarray(),
        cp.sum(x, axis=1) / 2 >= fleet.need,
        total <= 4.5,
        x[1] <= 1,
    ]
    cp.Problem(cp.Minimize(potential), rules).solve(
        cp.CLARABEL, tol_gap_rel=1e-12, tol_gap_abs=1e-12
    )
    assert_allclose(eq["cars"], x.value, atol=1e-4)


@pytest.mark.parametrize(
    ("start", "end", "timezone", "hours", "change"),
    [
        (
            "2023-03-26 00:30",
            "2023-03-26 06:00",
            "Europe/Oslo",
            5,
            "forward 60 minutes on 2023-03-26",
        ),
        ("2023-10-29 00:30", "2023-10-29 06:00", "Europe/Oslo", 7, "back 60 minutes on 2023-10-29"),
        ("2023-10-28 22:30Z", "2023-10-29 05:00Z", "Europe/Oslo", 7, "back 60 minutes"),
        ("2023-10-29 00:30+02:00", "2023-10-29 06:00+01:00", None, 7, "back 60 minutes"),
        ("2023-10-29 00:30", "2023-10-29 06:00", None, 6, "give --timezone"),
    ],
)
def test_a_change_of_clock_time(start, end, timezone, hours, change):
    charges = ev.read_charges(table((start, end, 10)), step=60, timezone=timezone)
    assert_allclose(charges.fleet.rate.toarray(), [[3.7] + [7.4] * (hours - 1)])
    assert change in str(charges)


def test_a_daily_profile_follows_the_clock_and_a_series_real_time():
    stay = table(("2023-10-29 00:30", "2023-10-29 05:00", 10))
    calendar = ev.read_charges(stay, step=60, timezone="Europe/Oslo").fleet.calendar
    profile = pd.DataFrame({"hour": range(24), "kW": range(24)})
    assert_allclose(ev.read_base_load(profile, calendar=calendar).kw, [0, 1, 2, 2, 3, 4])
    times = pd.date_range("2023-10-28", periods=100, freq="30min", tz="Europe/Oslo")
    for written in (times, times.tz_localize(None), times.tz_convert("UTC")):
        series = pd.DataFrame({"time": written.astype(str), "kW": range(100)})
        assert_allclose(ev.read_base_load(series, calendar=calendar).kw, 48.5 + 2 * np.arange(6))


@pytest.mark.parametrize("layout", ["ends", "two columns", "counted hours"])
def test_layouts_of_a_dated_series(layout):
    calendar = ev.read_charges(DAYS, step=120).fleet.calendar
    times, hour = pd.date_range("2023-05-01", periods=96, freq="h"), pd.Timedelta(hours=1)
    columns = {
        "ends": {"interval end": (times + hour).astype(str)},
        "two columns": {"date": times.strftime("%Y-%m-%d"), "time": times.strftime("%H:%M")},
        "counted hours": {"date": times.strftime("%Y-%m-%d"), "hour": times.hour + 1},
    }[layout]
    load = ev.read_base_load(pd.DataFrame(columns | {"kW": range(96)}), calendar=calendar)
    assert_allclose(load.kw, 0.5 + 2 * np.arange(40))


def test_a_gap_in_a_dated_series_is_named():
    calendar = ev.read_charges(DAYS, step=60).fleet.calendar
    series = pd.DataFrame({"time": pd.date_range("2023-05-01", periods=96, freq="h"), "kW": 1.0})
    with pytest.raises(
        cg.ModelError, match="no base load from 2023-05-02T06:00 to 2023-05-02T08:00"
    ):
        ev.read_base_load(series.drop([30, 31]), calendar=calendar)
    with pytest.raises(
        cg.ModelError, match=r"from 2023-05-04T00:00 to 2023-05-04T07:00.* last ends"
    ):
        ev.read_base_load(series[:72], calendar=calendar)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (
            DAYS,
            {"from_date": "2023-06-01"},
            "no charge that starts .* from 2023-05-01 to 2023-05-03",
        ),
        (DAYS, {"step": 7}, "7 minutes does not divide a day"),
        (DAYS, {"step": 0}, "does not divide a day"),
        (DAYS, {"to_date": "1.5.23"}, "--to takes a date such as"),
        (DAYS, {"from_date": "2023-05-03", "to_date": "2023-05-01"}, "is after --to"),
        (DAYS, {"from_date": "1990-01-01"}, "limits are"),
        (table(("18:00", "20:00", 5)), {"step": 60}, "has no dates"),
        (table(("01/02/2023 18:00", "01/02/2023 20:00", 5)), {"step": 60}, "--date-order"),
    ],
)
def test_bad_input(source, options, message):
    with pytest.raises(cg.ModelError, match=message):
        ev.read_charges(source, **options)


def test_the_command_gives_both_peaks_and_its_files(tmp_path, capsys):
    DAYS.to_csv(path := tmp_path / "charges.csv", index=False)
    flags = f"--from 2023-05-01 --to 2023-05-03 --step 15 --site-cap 9 --json --out {tmp_path}"
    assert main(["ev", str(path), *flags.split(), "--feeder", "feeder", "--feeder-cap", "B=2"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["first_step"], found["step_minutes"]) == ("2023-05-01T00:00", 15)
    assert found["peak_on_arrival_kw"] == pytest.approx(7.4 + 8)
    assert 8 - 1e-5 < found["peak_kw"] < 9 + 1e-5
    assert 4 * sum(found["aggregate"]) / 4 == pytest.approx(64)
    assert pd.read_csv(tmp_path / "charging.csv").kw.sum() / 4 == pytest.approx(64)
    assert pd.read_csv(tmp_path / "feeders.csv").charging_kw.max() < 2 + 1e-5
    assert (tmp_path / "load.png").exists()


def test_the_whole_trondheim_file(data):
    fleet = ev.read_charges(data / "ev" / "norway_trondheim_2021.csv", step=60).fleet
    eq = ev.charging_game(fleet).solve("nash")
    assert eq.converged
    assert eq.to_sparse("cars").sum() == pytest.approx(87_107.3, abs=0.05)


def test_a_calendar_of_24_steps_is_no_day(tmp_path, capsys):
    table(("2023-05-01 01:00", "2023-05-01 06:00", 5)).to_csv(
        path := tmp_path / "a.csv", index=False
    )
    assert main(["ev", str(path), "--step", "15", "--json"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["base_load"], ev.BASE_LOAD[:6].repeat(4))
