"""Speeds from OpenStreetMap's tags `maxspeed` and `highway`, by the rules of OSMnx."""

import re
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from .._arrays import Floats

_KPH_IN_MPH = 1.609344
_NUMBER = re.compile(r"(?<![\w:.])([1-9]\d*(?:\.\d+)?) ?(mph)?")
_CODE = re.compile(r"\b([a-z]{2}(?:-[a-z]+)?):([\w:]+)")
# For each kind of road and each limit in km/h, the countries for which OSMnx assumes it.
_IMPLICIT: dict[str, dict[float, str]] = {
    "urban": {
        30: "be-bru ph",
        40: "ar",
        50: "at be-vlg be-wal bg ca-bc ca-mb ca-on ca-qc ch cz de dk ee es fi fr gr hu it lt no pt "
        "ro rs se si sk tr ua",
        60: "by ru",
        65: "ca-ab",
        70: "uz",
    },
    "rural": {
        70: "be-bru be-vlg se",
        75: "ca-qc",
        80: "ca-bc ca-on ch de dk fi fr no ph rs",
        90: "be-wal bg by ca-ab ca-mb cz ee es gr hu it lt pt ro ru si sk tr ua",
        100: "at uz",
        110: "ar",
    },
    "trunk": {90: "es sk", 100: "at ch fi pt ro rs", 110: "cz gr hu it si tr ua", 120: "be bg"},
    "motorway": {
        100: "ca-qc",
        110: "by ru uz",
        112.65: "gb uk",
        120: "be ch de es fi fr pt",
        130: "at cz dk gr hu it ro rs si sk tr ua",
        140: "bg",
    },
    "living_street": {10: "rs", 15: "de", 20: "be bg by cz es hu ru sk tr ua", 30: "uz"},
    "bicycle_road": {30: "at de"},
    "cyclestreet": {30: "be"},
    "express": {100: "jp ph"},
    "motorway_urban": {90: "sk"},
    "nsl": {60: "jp", 80: "ca-sk"},
    "nsl_dual": {112.65: "gb uk"},
    "nsl_restricted": {48.28: "gb uk"},
    "nsl_single": {96.56: "gb uk"},
    "pedestrian_zone": {20: "cz"},
    "urban:primary": {60: "ar"},
    "urban:secondary": {60: "ar"},
    "urban_motorway": {80: "cz"},
    "urban_trunk": {80: "cz"},
}


def osm_speeds(limits: Sequence[object], highways: Sequence[object]) -> Floats:
    """Each road's km/h, from its two tags. A tag may be a list, or None.

    A road without a limit takes the mean of its kind of highway, or else the mean of those means.
    Without a kind either, or if no road has a limit, its speed is NaN.
    """
    read = {text: _kph(text.lower()) for text in set(map(str, limits))}
    speeds = np.array([read[str(limit)] for limit in limits])
    kinds = [_first_kind(highway) for highway in highways]
    known = defaultdict(list)
    for row in np.flatnonzero(np.isfinite(speeds)):
        known[kinds[row]].append(speeds[row])
    means = {kind: fmean(seen) for kind, seen in known.items()}
    usual = fmean(means.values()) if means else np.nan
    imputed = [means.get(kind, usual) if kind else np.nan for kind in kinds]
    return np.where(np.isfinite(speeds), speeds, imputed)


def _kph(limit: str) -> float:
    """The mean of the limits in a text such as `50`, `30 mph`, `de:rural` or a list of those."""
    found = [float(number) * (_KPH_IN_MPH if mph else 1) for number, mph in _NUMBER.findall(limit)]
    for country, kind in _CODE.findall(limit):
        found += map(float, re.findall(r"^zone:?([1-9]\d*)$", kind))
        found += [kph for kph, where in _IMPLICIT.get(kind, {}).items() if country in where.split()]
    return fmean(found) if found else np.nan


def _first_kind(highway: object) -> str:
    first = re.search(r"\w+", str(highway).lower())
    return "" if first is None or first[0] in ("none", "nan") else first[0]
