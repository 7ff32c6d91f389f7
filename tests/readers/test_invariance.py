"""One simulated study, written in many ways, is the same study. The ways are drawn from a seed."""

import re
import tomllib
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import fem_diffusion as fd
from fem_diffusion.errors import InputError
from fem_diffusion.notes import mends_of, warnings_among
from fem_diffusion.readers import build_study
from fem_diffusion.readers.tables.coordinates import degrees
from fem_diffusion.readers.tables.outliers import wild_values

START = pd.Timestamp("2023-10-26")  # Helsinki's clocks go back on the 29th
SITES = pd.DataFrame(
    {"site": list("ABC"), "x": [385_000.0, 385_060, 385_000], "y": [6_672_000.0, 6_672_000, 6_672_080]}
)
SITES["radius"] = [10.0, 15, 20]
TRAPS = pd.DataFrame(
    [(site, day + (18 + at) / 24, day + 1 + 6.5 / 24) for day in range(6) for at, site in enumerate("ABC")],
    columns=["site", "start", "end"],
)
ACTIVITY = pd.DataFrame({"time": range(7), "activity": [1, 0.2, 0.7, 0.4, 1, 0.1, 0.5]})


def simulated_captures():
    rng = np.random.default_rng(0)
    rows = [
        (f"m{animal}", day + 6.5 / 24, rng.choice(list("ABC")))
        for animal in range(25)
        for day in range(1, 7)
        if rng.random() < 0.35
    ]
    return pd.DataFrame(rows, columns=["individual", "time", "site"])


CAPTURES = simulated_captures()


def tables(write, sites=SITES, **keys):
    """The study, in which `write` gives the columns for each column of days."""

    def written(table, *titles):
        columns = {name: cells for title in titles for name, cells in write(title, table[title]).items()}
        return table.drop(columns=list(titles)).assign(**columns)

    data = {"captures": written(CAPTURES, "time"), "traps": written(TRAPS, "start", "end"), **keys}
    return {"landscape": {"sites": sites, "crs": 3067, "margin": 100}, "data": data}


def moments(days):
    return (START + pd.to_timedelta(days, "D")).dt.round("s")


def plain(title, days):
    return {title: moments(days).dt.strftime("%Y-%m-%d %H:%M")}


@cache
def plainly():
    return build_study(**tables(plain))


def assert_same_times(data, hours=0.0):
    expected = plainly().records
    shift = data.records.traps.start.min() - expected.traps.start.min()
    assert abs(shift) <= hours / 24 + 1e-6
    assert np.allclose(data.records.traps[["start", "end"]] - shift, expected.traps[["start", "end"]], atol=1e-4)
    assert np.allclose(data.records.captures.time - shift, expected.captures.time, atol=1e-4)


CLOCKS = [
    lambda at: at.dt.strftime("%H:%M"),
    lambda at: at.dt.strftime("%H%M"),
    lambda at: at.dt.hour * 100 + at.dt.minute,
    lambda at: at.dt.strftime("%H.%M"),
    lambda at: at.dt.strftime("%I:%M %p"),
    lambda at: at.dt.strftime("%Hh%M"),
    lambda at: at.dt.strftime("1899-12-30T%H:%M:%SZ"),
    lambda at: ((at.dt.hour + at.dt.minute / 60) / 24).round(6),
]
DATES = [
    lambda at: at.dt.strftime("%Y-%m-%d"),
    lambda at: at.dt.strftime("%d.%m.%Y"),
    lambda at: at.dt.strftime("%m/%d/%y 0:00"),
    lambda at: (at - pd.Timestamp("1899-12-30")).dt.days,
]
NAMES = [
    {"start": ("start_date", "start_time"), "end": ("end_date", "end_time")},
    {"start": ("Setup_date", "Setup_time"), "end": ("Retrieval_date", "Retrieval_time")},
    {"start": ("date_deployed", "deployment hour"), "end": ("date_collected", "collection hour")},
    {"start": ("from", "Beginn"), "end": ("to", "Schluss")},
]


@pytest.mark.parametrize("seed", range(8))
def test_dates_and_clocks_split_or_joined(seed):
    rng = np.random.default_rng(seed)
    clock = CLOCKS[seed % len(CLOCKS)]
    date = DATES[rng.integers(len(DATES))]
    names = NAMES[rng.integers(len(NAMES))]

    def split(title, days):
        at = moments(days)
        return {"date": date(at)} if title == "time" else dict(zip(names[title], (date(at), clock(at)), strict=True))

    study = tables(split)
    data = build_study(**study)
    for warning in warnings_among(data.notes):  # a column that only seems to hold hours is named, with its key
        assert warning.column in ("Beginn", "Schluss")
        study = mends_of(warning)[0].applied(study)
    assert_same_times(build_study(**study))


@pytest.mark.parametrize("seed", range(4))
def test_any_zone(seed):
    zones = ["UTC", "Europe/Helsinki", "America/Denver", "Asia/Kathmandu", "Pacific/Auckland", "Europe/London"]
    chosen = dict(zip(("time", "start", "end"), np.random.default_rng(seed).choice(zones, 3), strict=True))

    def zoned(title, days):
        at = moments(days).dt.tz_localize("+03:00").dt.tz_convert(str(chosen[title]))
        return {title: at if seed % 2 else at.map(pd.Timestamp.isoformat)}

    assert_same_times(build_study(**tables(zoned)), hours=3)
    named = build_study(**tables(zoned, time_zone="Europe/Helsinki"))
    assert_same_times(named, hours=1)
    assert not warnings_among(named.notes)


def test_a_named_zone_gives_the_night_on_which_the_clocks_go_back_its_extra_hour():
    hours = [
        build_study(**tables(plain, **keys)).records.design_counts()["trap_days"] * 24
        for keys in ({}, {"time_zone": "Europe/Helsinki"})
    ]
    assert hours[1] - hours[0] == pytest.approx(3, abs=1e-3)


def test_local_times_that_are_marked_as_utc_still_load_with_a_warning():
    sites = {"file": pd.DataFrame({"site": ["A"], "lon": 151.0, "lat": -34.0}), "radius": 9}
    captures = {"individual": ["a", "a"], "time": ["2023-06-10T15:10:00Z", "2023-06-12T16:40:00Z"], "site": ["A", "A"]}
    data = build_study(
        {"sites": sites}, {"captures": captures, "searches": {"time": ["2023-06-10", "2023-06-12"], "site": ["A", "A"]}}
    )
    assert data.records.label(0) == "2023-06-10" and [note.kind for note in warnings_among(data.notes)] == ["time_zone"]


def test_any_unit_of_time_gives_the_same_log_likelihood():
    found = []
    for unit, days in (("day", 1), ("h", 1 / 24), ("weeks", 7), ("yr", 365.25)):
        activity = ACTIVITY.assign(time=(ACTIVITY.time / days).round(8))
        study = tables(
            lambda title, times, days=days: {title: (times / days).round(8)}, activity=activity, time_unit=unit
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fd.ResultWarning)
            found.append(fd.Study(**study, mesh={"refine": False}).loglik(D=900 * days, mu=0.1 * days, rate=2 * days))
    assert np.ptp(found) < 0.02


@pytest.mark.parametrize("seed", range(5))
def test_any_unit_of_length_or_duration(seed):
    rng = np.random.default_rng(seed)
    lengths = [("m", 1), ("km", 1000), ("cm", 0.01), ("ft", 0.3048), ("yards", 0.9144)]
    spans = [("h", 1 / 24), ("minutes", 1 / 1440), ("days", 1), ("weeks", 7)]

    def with_unit(title, values, choices):
        unit, size = choices[rng.integers(len(choices))]
        cells = (values / size).map("{:.8f}".format)
        return {f"{title} ({unit})": cells} if rng.random() < 0.5 else {title: cells + f" {unit}"}

    sites = SITES[["site"]].assign(**with_unit("x", SITES.x, lengths), **with_unit("y", SITES.y, lengths))
    sites = sites.assign(**with_unit("radius", SITES.radius, lengths))
    study = tables(plain, sites)
    study["data"]["traps"] = (
        study["data"]["traps"].drop(columns="end").assign(**with_unit("duration", TRAPS.end - TRAPS.start, spans))
    )
    data = build_study(**study)
    assert_same_times(data)
    circles = [(*site.centroid.coords[0], np.sqrt(site.area / np.pi)) for site in data.landscape.sites.values()]
    assert np.allclose(circles, SITES[["x", "y", "radius"]], rtol=0, atol=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_an_irrelevant_column_changes_nothing_and_costs_at_most_one_line(seed):
    rng = np.random.default_rng(seed)
    study = tables(plain)
    before = plainly()
    kind = ("captures", "traps")[rng.integers(2)]
    words = [
        ["y", "n"],
        ["a", "A", "b", ""],
        ["1,200", "1.5", "7"],
        [-999, 3, 4, 5, 6],
        ["3 mm", "worn"],
        range(24),
        ["x", ""],
        np.linspace(0, 9),
    ]
    cells = rng.choice(np.array(words[seed], dtype=object), len(study["data"][kind]))
    study["data"][kind].insert(int(rng.integers(3)), "extra", cells)
    after = build_study(**study)
    assert after.records.captures.equals(before.records.captures)
    assert after.records.traps[before.records.traps.columns].equals(before.records.traps)
    assert len(after.notes) == len(before.notes) + 1 and "'extra'" in "".join(after.notes)


def test_a_column_is_questioned_once_a_formula_uses_it(tmp_path):
    wing = CAPTURES.individual.str[1:].astype(int).map(lambda number: 30 + number % 9 if number != 4 else -999)
    study = tables(plain)
    study["data"]["captures"]["wing"] = wing
    loaded = fd.Study(**study, mesh={"refine": False})
    assert not loaded.check()["warnings"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fd.ResultWarning)
        loaded.fit(D=900, k=1, rate=2, mu="~ wing").save(tmp_path / "fit.h5")
    fit = fd.Fit.load(tmp_path / "fit.h5")
    assert "wild_value" in fit.to_dict()["warning_kinds"] and repr(fit).count("'-999' lies far") == 1


@pytest.mark.parametrize("name", ['a"b', "a\\nb", "it's }", 'x" }\n[evil]\ny = "'])
def test_advice_keeps_a_columns_name_as_text(name):
    study = tables(plain)
    traps = study["data"]["traps"].assign(**{f"effort {name}": range(18)})
    study["data"]["traps"] = traps
    study["data"]["captures"][name] = np.where(CAPTURES.individual.duplicated(keep="last"), "", "dead")
    said = warnings_among(build_study(**study).notes)
    with pytest.raises(InputError) as raised:
        build_study(
            study["landscape"],
            {
                "releases": {"time": [0], "site": ["A"], "count": [9]},
                "captures": {"time": [1], "site": ["A"], name: [3]},
            },
        )
    pasted = [
        line
        for text in (*said, *raised.value.problems)
        for line in re.findall(r'\w+ = [\[{](?:"(?:[^"\\]|\\.)*"|[^"\]}])*[\]}]', text)
    ]
    values = [
        str(value)
        for line in pasted
        for item in tomllib.loads(line).values()
        for value in (item.values() if isinstance(item, dict) else item)
    ]
    assert len(said) == 2 and set(values) == {name, f"effort {name}", "dead", ""}


@pytest.mark.parametrize(
    ("values", "wild"),
    [
        ([28, 30, 34, 41, 47, -999, 9999], [-999, 9999]),
        ([*range(28, 48), 0], [0]),
        ([*range(28, 48), 4400], [4400]),
        ([0, 1, 1, 0, -999], [-999]),
        ([0, 1, 2, 3, 99], [99]),
        ([1, 2, 5, 10, 20, 50, 100, 400], []),
        ([0, 0, 0, 10, 11], []),
        ([-1, 3, 5, 8, 12, 15], []),
        ([1, 2, 100], []),
    ],
)
def test_wild_values(values, wild):
    assert wild_values(np.array(values, float)) == wild


@pytest.mark.parametrize(
    ("cell", "angle"),
    [
        ("N48 12.06", 48.201),
        ("48°12'03.6\"N", 48.201),
        ("9° 30′ W", -9.5),
        ("-0 30", -0.5),
        ("33.5S", -33.5),
        ("48:12:03,6", 48.201),
        ("48 61", None),
        ("N4812.06", None),
    ],
)
def test_degrees_and_minutes(cell, angle):
    assert degrees(cell) == pytest.approx(angle)
