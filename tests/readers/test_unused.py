"""Columns that play no role, and parts of times and quantities in columns of their own. All are simulated."""

import pytest

from fem_diffusion.notes import warnings_among
from fem_diffusion.readers import build_study


def lines(text):
    return text.replace("|", "\n") + "\n"


@pytest.mark.parametrize(
    ("header", "row", "days"),
    [
        ("start,end,out,in", "2023-06-13,2023-06-14,19:00,07:00", 0.5),
        ("start_date,start_hour,end_date,end_hour", "2023-06-13,19,2023-06-14,7", 0.5),
        ("start_date,start_time,end_date,end_time", "2023-06-13,19.5,2023-06-14,7.5", 0.5),
        ("date,time_set,time_collected", "2023-06-13,19:00,07:00", 0.5),
        ("start,end", "2023-10-28T19:00+02:00,2023-10-29T07:00+01:00", 13 / 24),
        ("date,duration", "2023-06-13,6:00", 0.25),
        ("date,duration,unit", "2023-06-13,6,hours", 0.25),
    ],
)
def test_an_opening_is_read_whole(field, header, row, days):
    data = field.load(None, None, traps=lines(f"site,{header}|1,{row}"))
    assert data.records.design_counts()["trap_days"] == pytest.approx(days) and not warnings_among(data.notes)


NIGHT = "site,start,end,{}|1,2023-06-13 07:00,2023-06-14 07:00,{}|2,2023-06-13 07:00,2023-06-14 07:00,{}"
FORTNIGHT = "site,start,end,{}|1,2023-06-13,2023-06-28,{}|2,2023-06-13,2023-06-28,{}"
CAUGHT = "individual,time,site,{}|a,1,1,{}|a,2,1,{}|b,1,2,{}|b,2,2,{}"


@pytest.mark.parametrize(
    ("kind", "table", "cells"),
    [
        ("traps", NIGHT, ["half", "PM", "PM"]),
        ("traps", NIGHT, ["tz", "UTC", "UTC"]),
        ("traps", NIGHT, ["start_min", 45, 10]),
        ("traps", FORTNIGHT, ["Uhrzeit", "dusk", "dawn"]),
        ("traps", FORTNIGHT, ["days_down", 0, 10]),
        ("traps", FORTNIGHT, ["q", "", "2023-06-20"]),
        ("traps", FORTNIGHT, ["remarks", "", "broken for a week"]),
        ("traps", "site,start,end,{}|1,0,20,{}|2,0,20,{}", ["off", "", 5]),
        ("captures", CAUGHT, ["alive", 1, 0, 1, 1]),
        ("captures", CAUGHT, ["note", "", "found dead", "", ""]),
        ("captures", CAUGHT, ["to", "Kärr", "", "1", ""]),
        ("captures", CAUGHT, ["year", 2020, 2020, 2021, 2021]),
    ],
)
def test_a_column_that_could_change_the_answer_is_named_until_it_is_ignored(field, kind, table, cells):
    text = lines(table.format(*cells))
    keys = {"captures": None, "searches": None}
    (warning,) = warnings_among(field.load(**keys | {kind: text}).notes)
    assert warning.kind == "unused_column" and f'ignore = ["{cells[0]}"]' in warning
    assert not warnings_among(field.load(**keys | {kind: {"file": text, "ignore": cells[0]}}).notes)


def test_one_date_without_its_hour_among_openings(field):
    traps = lines("site,start,end|1,2023-06-13 19:00,2023-06-14 07:00|2,2023-06-13 19:00,2023-06-14")
    assert "row 3: '2023-06-14' has no time of day" in warnings_among(field.load(None, None, traps=traps).notes)[0]


def test_minutes_and_hemispheres_in_columns_of_their_own():
    split = {
        "site": ["a", "b"],
        "lat": [45, 45],
        "lat_min": [12, 12.3],
        "lon": [93, 93],
        "lon_min": [6, 6.6],
        "EW": ["W", "W"],
    }
    whole = {"site": ["a", "b"], "lat": [45.2, 45.205], "lon": [-93.1, -93.11]}
    one, other = (build_study({"sites": {"file": sites, "radius": 9}}).landscape for sites in (split, whole))
    assert one.crs == other.crs and all(one.sites[name].equals_exact(other.sites[name], 1e-3) for name in "ab")


def test_a_table_with_no_header(field):
    bare = field.captures.partition("\n")[2]
    assert "header = false" in field.problems(bare)
    field.assert_clean(field.load({"file": bare, "header": ["individual", "time", "site", "sex"]}))


def test_releases_without_rows(field):
    assert field.load(None, releases="batch,date,site,count\n").records.captures.empty
