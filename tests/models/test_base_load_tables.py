import io

import numpy as np
import pandas as pd
import pytest
from cvxgame.models import ev
from numpy.testing import assert_allclose

from cvxgame import ModelError

KW = 5.5 + 0.25 * (7 * np.arange(24) % 24)


def table(header, row):
    return "\n".join([header, *(row(hour, kw) for hour, kw in enumerate(KW))]).strip() + "\n"


def read(text, **options):
    return ev.read_base_load(io.StringIO(text), **options)


SPELLINGS = {
    "bare": table("", lambda h, kw: f"{kw}"),
    "one row": ",".join(map(str, KW)),
    "decimal comma": table("Last", lambda h, kw: f"{kw}".replace(".", ",")),
    "half hours without times": table("load", lambda h, kw: f"{kw - 1}\n{kw + 1}"),
    "hours": table("hour,load", lambda h, kw: f"{h},{kw}"),
    "hours without header": table("", lambda h, kw: f"{h} {kw}"),
    "hours from 1": table("Hour;kW", lambda h, kw: f"{h + 1};{kw}"),
    "hours from noon": table("hour,kw", lambda h, kw: f"{(h + 12) % 24},{KW[(h + 12) % 24]}"),
    "hours of two days": table("hour,kw", lambda h, kw: f"{h},{kw - 1}\n{h + 24},{kw + 1}"),
    "half hours": table("hour,kw", lambda h, kw: f"{h},{kw - 1}\n{h}.5,{kw + 1}"),
    "spans": table("time,kw", lambda h, kw: f"{h:02}:00-{h + 1:02}:00,{kw}"),
    "times": table("load,time", lambda h, kw: f"{kw},{h}:00"),
    "times with an offset": table("time,kw", lambda h, kw: f"{h:02}:00-05:00,{kw}"),
    "fractions of a day": table("time,kw", lambda h, kw: f"{h / 24:.9f},{kw}"),
    "twelve hours": table("time,kw", lambda h, kw: f"{(h - 1) % 12 + 1} {'AP'[h // 12]}M,{kw}"),
    "ends to 24:00": table("time,kw", lambda h, kw: f"{h + 1:02}:00,{kw}"),
    "named ends": table("Hour ending,kw", lambda h, kw: f"{(h + 1) % 24:02}:00,{kw}"),
    "dates": table("date,hour,price,MW", lambda h, kw: f"2024-03-14,{h},0.3,{kw / 1000:.5f}"),
    "watts": table("timestamp,Load (W)", lambda h, kw: f"2024-03-14T{h:02}:00Z,{kw * 1000}"),
    "hourly energy": table("hour,kWh", lambda h, kw: f"{h},{kw}"),
    "half-hourly energy": table("time,kWh", lambda h, kw: f"{h}:00,{kw - 2}\n{h}:30,2"),
    "title": "Substation 4\n\n" + table("hour,load", lambda h, kw: f"{h},{kw}"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_load(name):
    assert_allclose(read(SPELLINGS[name]).kw, KW)


def test_days_are_averaged_on_the_chosen_clock():
    times = pd.date_range("2024-01-14", periods=48, freq="h", tz="UTC")
    series = pd.Series(np.r_[KW - 1, KW + 1], times, name="load")
    assert_allclose(ev.read_base_load(series).kw, KW)
    assert_allclose(ev.read_base_load(series, timezone="Europe/Oslo").kw, np.roll(KW, 1))


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (
            table("hour,winter_kw,summer_kw", lambda h, kw: f"{h},9,{kw}"),
            "'winter_kw' or 'summer_kw'.*--base-column",
            {"load": "summer_kw"},
        ),
        (table("", lambda h, kw: f"{kw}".replace(".", ",")), "--decimal", {"decimal": ","}),
    ],
    ids=["two loads", "commas"],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(text, message, options):
    with pytest.raises(ModelError, match=message):
        read(text)
    assert_allclose(read(text, **options).kw, KW)


REFUSALS = {
    r"3 rows of data \(from line 2\) and no column of times": "load\n1\n2\n3\n",
    r"no load for 03:00 \(line 5": table("hour,kw", lambda h, kw: f"{h},{'?' if h == 3 else kw}"),
    "counts up to 48": table("period,kw", lambda h, kw: f"{2 * h + 1},{kw}\n{2 * h + 2},{kw}"),
    "counts up to 2300": table("hour,kw", lambda h, kw: f"{h:02}00,{kw}"),
    "not at even intervals": table("hour,kWh", lambda h, kw: f"{h},{kw}\n{h},{kw}"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused(message):
    with pytest.raises(ModelError, match=message):
        read(REFUSALS[message])
