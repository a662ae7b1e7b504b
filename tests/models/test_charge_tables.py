import io

import numpy as np
import pandas as pd
import pytest
from cvxgame.models import ev
from numpy.testing import assert_allclose

from cvxgame import ModelError

STARTS = pd.to_datetime(["2024-03-14 22:30", "2024-03-15 08:00", "2024-03-28 13:15"])
ENDS = pd.to_datetime(["2024-03-15 06:00", "2024-03-15 09:45", "2024-03-28 17:00"])
KWH = [21.5, 6.25, 12.0]
COVERED = np.zeros((3, 24))
COVERED[0, [22, 23, 0, 1, 2, 3, 4, 5]] = [0.5, 1, 1, 1, 1, 1, 1, 1]
COVERED[1, [8, 9]] = [1, 0.75]
COVERED[2, [13, 14, 15, 16]] = [0.75, 1, 1, 1]

HEADER = "start,end,kwh\n"
STAY = "2024-03-14 10:00,2024-03-14 12:00,"


def table(header="start,end,kwh", time="%Y-%m-%d %H:%M", sep=",", energy=str):
    rows = [
        sep.join([start.strftime(time), end.strftime(time), energy(kwh)])
        for start, end, kwh in zip(STARTS, ENDS, KWH, strict=True)
    ]
    return "\n".join([header.replace(",", sep), *rows, ""])


def read(text, **options):
    return ev.read_charges(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def assert_is_the_sample(charges):
    assert_allclose(charges.fleet.need, KWH)
    assert_allclose(charges.fleet.rate, 7.4 * COVERED, atol=1e-9)


SPELLINGS = {
    "plain": table(),
    "utf-8 mark": table().encode("utf-8-sig"),
    "utf-16": table(sep="\t").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "windows-1252": table("Début,Fin,Énergie").encode("cp1252"),
    "windows line ends": table().replace("\n", "\r\n"),
    "old mac line ends": table().replace("\n", "\r"),
    "no last line end": table().strip(),
    "decimal comma": table(sep=";", energy=lambda kwh: str(kwh).replace(".", ",")),
    "quoted decimal comma": table(energy=lambda kwh: f'"{kwh}"'.replace(".", ",")),
    "pipes": table(sep="|"),
    "padding": table(sep=" , "),
    "excel's separator line": "sep=;\n" + table(sep=";"),
    "capitals": table("START,END,ENERGY_KWH"),
    "other words": table("connectionTime,disconnectTime,kWhDelivered"),
    "no header": table().split("\n", 1)[1],
    "title": "Charges in March 2024\nGarage,North,All\n\n" + table(),
    "title like a row": "2024-03-01,2024-03-31,3\n" + table(),
    "blank rows": table().replace("\n", "\n\n,,\n"),
    "row of units": table("start,end,energy\n,,Wh", energy=lambda kwh: f"{1000 * kwh:.0f}"),
    "wh": table("start,end,Energy (Wh)", energy=lambda kwh: f"{1000 * kwh:.0f}"),
    "wh in thousands": table("start,end,Wh", energy=lambda kwh: f'"{1000 * kwh:,.0f}"'),
    "kwh split in two": table("Start,End,El K Wh"),
    "rule of dashes": table("start,end,kwh\n---,---,---"),
    "mwh": table("start,end,energy_MWh", energy=lambda kwh: f"{kwh / 1000}"),
    "units in cells": table("start,end,energy", energy=lambda kwh: f"{1000 * kwh:.0f} Wh"),
    "day first": table(time="%d/%m/%Y %H:%M"),
    "month first": table(time="%m/%d/%y %I:%M %p"),
    "points": table(time="%d.%m.%Y %H.%M"),
    "month names": table(time='"%a, %d %b %Y %H:%M:%S"'),
    "compact": table(time="%Y%m%dT%H%M%S"),
    "year 24": table(time="00%y-%m-%d %H:%M:%S"),
    "offset": table(time="%Y-%m-%dT%H:%M:%S.000+05:30"),
    "zulu": table(time="%Y-%m-%dT%H:%MZ"),
    "four columns": table("Start date,Start time,End date,End time,kWh", "%Y-%m-%d,%H:%M"),
    "two headers": table("Start,,End,,\nDate,Time,Date,Time,kWh", "%Y-%m-%d,%H:%M"),
    "times of day alone": table(time="%H:%M"),
    "one date": "day,from,to,kwh\n2024-03-14,22:30,06:00,21.5\n2024-03-15,08:00,09:45,6.25\n"
    "2024-03-28,13:15,17:00,12\n",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_fleet(name):
    charges = read(SPELLINGS[name])
    assert_is_the_sample(charges)
    assert charges.left_out == {}


@pytest.fixture
def frame():
    return pd.DataFrame({"energy": KWH, "departure": ENDS, "arrival": STARTS})


def test_data_frames(frame):
    assert_is_the_sample(ev.read_charges(frame))
    assert_is_the_sample(ev.read_charges(frame.set_index("arrival")))
    local = {c: frame[c].dt.tz_localize("Europe/Oslo") for c in ("arrival", "departure")}
    assert_is_the_sample(ev.read_charges(frame.assign(**local)))


def test_serial_numbers_and_unix_times(frame):
    for origin, unit in [("1899-12-30", "1D"), ("1970-01-01", "1s"), ("1970-01-01", "1ms")]:
        numbers = {
            column: (frame[column] - pd.Timestamp(origin)) / pd.Timedelta(unit)
            for column in ("arrival", "departure")
        }
        assert_is_the_sample(ev.read_charges(frame.assign(**numbers)))


def test_workbooks(frame, tmp_path):
    path = tmp_path / "charges.xlsx"
    frame.to_excel(path, index=False, startrow=2, startcol=1)
    assert_is_the_sample(ev.read_charges(path))
    with pd.ExcelWriter(path) as book:
        frame[:1].to_excel(book, sheet_name="February", index=False)
        frame.to_excel(book, sheet_name="March", index=False)
    with pytest.raises(ModelError, match=r"'February' and 'March'.*--sheet"):
        ev.read_charges(path)
    assert_is_the_sample(ev.read_charges(path, sheet="march"))


def test_the_choice_of_columns_is_reported():
    account = str(read(table("Plug in,Plug out,El_kWh")))
    assert "Start: 'Plug in'. End: 'Plug out'." in account
    assert "Energy: 'El_kWh', in kWh." in account


def test_rows_left_out_are_counted_by_reason():
    rows = {
        "no start time": "NA,NA,NA",
        "unreadable start time": "soon,2024-03-14 12:00,5",
        "no end time": "2024-03-14 10:00,,5",
        "unreadable end time": "2024-03-14 10:00,9999-12-31 23:59,5",
        "does not end after it starts": "2024-03-14 10:00,2024-03-14 10:00,5",
        "no energy": STAY,
        "unreadable energy": STAY + "inf",
        "energy not positive": STAY + "-1",
        "energy over 10,000 kWh": STAY + "1e300",
        "more fields than the header": STAY + "5,5",
    }
    charges = read(HEADER + "\n".join(rows.values()) + "\n" + (STAY + "5\n") * 9)
    assert charges.left_out == dict.fromkeys(rows, 1)
    assert charges.lines.tolist() == list(range(12, 21))
    assert "Left out 1 (no end time): line 4." in str(charges)


def test_a_first_row_of_words_is_not_the_header():
    charges = read(table("start,end,kwh\nlost,lost,?"))
    assert_is_the_sample(charges)
    assert charges.left_out == {"unreadable start time": 1}


def test_a_row_that_is_cut_off_is_left_out():
    charges = read(f"start,end,kwh,site\n{STAY}12.5,a\n{STAY}12.5,a\n{STAY}1")
    assert charges.fleet.need.tolist() == [12.5, 12.5]
    assert charges.left_out == {"the file stops in mid-row": 1}


def test_long_stays_have_the_whole_day_and_fast_ones_a_higher_limit():
    rows = f"2024-03-14 10:20,2024-03-17 09:00,30\n{STAY}44\n{STAY}20\n"
    fleet = read(HEADER + rows, charger_limit=11).fleet
    assert_allclose(fleet.rate[0], 11)
    assert_allclose(fleet.rate[1:, 10:12], [[22, 22], [11, 11]])
    assert (fleet.rate.sum(axis=1) >= fleet.need).all()


@pytest.mark.parametrize(
    ("text", "timezone", "hours"),
    [
        (HEADER + "2024-01-14 17:00+00,2024-01-14 19:00+00,5", None, [17, 18]),
        (HEADER + "2024-01-14 17:00+00,2024-01-14 19:00+00,5", "America/Denver", [10, 11]),
        (HEADER + "2024-07-14 17:00+00,2024-07-14 19:00+00,5", "America/Denver", [11, 12]),
        (HEADER + "2024-07-14 17:00+00,2024-07-14 19:00+00,5", "UTC-07:00", [10, 11]),
        (HEADER + "2024-07-14 17:00,2024-07-14 19:00,5", "America/Denver", [17, 18]),
        (HEADER + "2024-01-14 17:00 CET,2024-01-14 19:00 CET,5", "UTC", [16, 17]),
        ("start_utc,end_utc,kwh\n2024-01-14 17:00,2024-01-14 19:00,5", "Europe/Oslo", [18, 19]),
        (HEADER + "2024-03-31T01:00+01:00,2024-03-31T04:00+02:00,5", None, [1, 2]),
        (HEADER + "2024-03-10 01:00 EST,2024-03-10 04:00 EDT,5", None, [1, 2]),
    ],
)
def test_the_clock(text, timezone, hours):
    assert_allclose(read(text, timezone=timezone).fleet.rate[0], 7.4 * np.isin(range(24), hours))


def test_offsets_far_apart_are_moved_to_the_commonest():
    usual, other = "2024-01-14 10:00+01,2024-01-14 11:00+01,5\n", "2024-01-14 04:00-05"
    fleet = read(f"{HEADER}{usual}{usual}{other},2024-01-14 05:00-05,5\n").fleet
    assert fleet.rate.argmax(axis=1).tolist() == [10, 10, 10]


@pytest.mark.parametrize(
    ("text", "message", "options", "need", "hours"),
    [
        (
            HEADER + "01/02/2024 22:00,02/02/2024 06:00,5",
            "line 2.*day first or month first.*--date-order",
            {"date_order": "dmy"},
            5,
            8,
        ),
        (
            f"start,end,grid_kwh,car_kwh\n{STAY}6,5",
            "'grid_kwh' or 'car_kwh'.*--energy",
            {"energy": "CAR KWH"},
            5,
            2,
        ),
        (
            f"start,end,unplugged,kwh\n{STAY}2024-03-14 15:00,5",
            "'end' or 'unplugged'.*--end",
            {"end": "3"},
            5,
            5,
        ),
        (
            f'{HEADER}{STAY}"5,250"\n{STAY}1.125',
            "line 2.*'5,250'.*--decimal",
            {"decimal": ","},
            5.25,
            2,
        ),
        (f"start,end,energy\n{STAY}5250", "--energy-unit", {"energy_unit": "Wh"}, 5.25, 2),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(text, message, options, need, hours):
    with pytest.raises(ModelError, match=message):
        read(text)
    fleet = read(text, **options).fleet
    assert_allclose([fleet.need[0], fleet.rate[0].sum()], [need, 7.4 * hours])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        (HEADER, {}, "no rows of data"),
        (bytes(range(256)), {}, "not a text file"),
        (b"\x1f\x8b\x08", {}, "gzip archive"),
        (b"PK\x03\x04xl/workbook", {}, "damaged workbook"),
        (f'{HEADER}{STAY}"5\n{STAY}6\n', {}, "line 2: a quotation mark is never closed"),
        (f"{HEADER}{STAY}5,2\n", {}, "line 2: there are more fields"),
        (f"{HEADER}{STAY}0\n", {}, r"no usable row.*energy not positive"),
        (f"start,end,power_kw\n{STAY}5", {}, "no column of numbers for each charge's energy"),
        (f"start,end,meter_stop_kwh\n{STAY}500", {}, "--energy"),
        (f"start,end,energy (MJ)\n{STAY}50", {}, "not in Wh, kWh or MWh"),
        ("start,kwh\n2024-03-14 10:00,5", {}, "--end"),
        ("1," * 2001 + "1", {}, "the limit is 2,000"),
        (table(), {"start": "begin"}, "no column 'begin' for --start; it has 'start'"),
        (table(), {"start": "kwh"}, "'kwh' does not hold a time"),
        (table(), {"timezone": "Mars/Olympus"}, "no time zone"),
        (table(), {"encoding": "runic"}, "no encoding"),
        (table(), {"sheet": "March"}, "not a workbook"),
        (table(), {"charger_limit": 0}, "must be finite and positive"),
    ],
    ids=range(19),
)
def test_bad_input_is_refused(text, options, message):
    with pytest.raises(ModelError, match=message):
        read(text, **options)


def test_sources_that_cannot_be_read(tmp_path):
    with pytest.raises(ModelError, match="no such file"):
        ev.read_charges(tmp_path / "missing.csv")
    with pytest.raises(ModelError, match="not list"):
        ev.read_charges([1, 2])
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(500_000_001)
    with pytest.raises(ModelError, match="limit of 500 MB"):
        ev.read_charges(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("name", "rows", "usable", "kwh"),
    [
        ("norway_trondheim_2021.csv", 6_878, 6_827, 87_107.30),
        ("boulder_2021.csv", 24_081, 21_974, 187_365.83),
        ("workplace_2015.csv", 3_395, 3_340, 19_723.69),
    ],
)
def test_real_files_load_without_options(data, name, rows, usable, kwh):
    charges = ev.read_charges(data / "ev" / name)
    assert len(charges.fleet) == usable
    assert sum(charges.left_out.values()) == rows - usable
    assert charges.fleet.need.sum() == pytest.approx(kwh, abs=0.005)
    assert (charges.fleet.rate.sum(axis=1) >= charges.fleet.need).all()
