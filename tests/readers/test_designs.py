"""Traps that stay open, exact positions, batch marks and unmarked animals."""

import numpy as np
import pandas as pd
import pytest
import shapely

import fem_diffusion as fd
from fem_diffusion.readers import load_study
from fem_diffusion.readers.writer import write_study

TRAPS = """site,start,end,effort,lure
1,2020-06-10,2020-06-12,1,a
1,2020-06-12,2020-06-15,2,b
2,2020-06-11,2020-06-12,1,a
2,2020-06-14,2020-06-16,1,a
"""
CATCHES = (
    "individual,time,site,released\na,2020-06-12,1,yes\na,2020-06-16,2,no\nb,2020-06-13,Kärr,yes\nb,2020-06-15,1,yes\n"
)
POINTS = "individual,time,x,y\na,1,800,700\na,2,1050,1020\nb,1.5,1310,1010\nb,2,1404,1050\n"
SEARCHED = "time,site\n2,1\n2,2\n"
RELEASES = "colour,time,n,x,y,sex\npink,0,12,1050,1050,f\nblue,1,3,800,700,m\n"
COUNTS = "colour,time,site,n\npink,1,1,2\nPink,2,2,1\nblue,2,1,1\nblue,3,1,0\n"


def rows(frame, *titles):
    return [tuple(row) for row in frame[list(titles)].itertuples(index=False)]


def test_traps_with_gaps_covariates_and_losses(field):
    data = field.load(CATCHES, None, traps=TRAPS)
    records = data.records
    assert rows(records.traps, "site", "start", "end", "effort", "lure") == [
        ("1", 0, 2, 1, "a"),
        ("2", 1, 2, 1, "a"),
        ("1", 2, 5, 2, "b"),
        ("2", 4, 6, 1, "a"),
    ]
    assert records.searches.empty and records.design_counts()["trap_days"] == 8
    assert rows(records.captures, "time", "released") == [(2, True), (6, False), (3, True), (5, True)]
    assert "row 4: took 1 first capture without a search as releases only" in "".join(data.notes)


def test_traps_mix_with_searches(field):
    captures = CATCHES + "b,2020-06-17,Kärr,yes\n"
    assert "row 6: 1 capture at a site that was not searched or emptied" in field.problems(captures, None, traps=TRAPS)
    listed = field.load(captures, "time,site\n2020-06-13,Kärr\n2020-06-17,Kärr\n", traps=TRAPS)
    field.assert_same(field.load(captures, "all", traps=TRAPS).records, listed.records)
    assert len(listed.notes) == 1 and len(listed.records.traps) == 4


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,2020-06-14,2020-06-17,1,a", "row 6: the trap '1' is opened while an earlier opening still lasts"),
        ("1,2020-06-18,2020-06-18,1,a", "row 6: the trap's opening does not end"),
        ("1,soon,2020-06-18,1,a", "row 6: in 'start' or 'end', 'soon' is not a time"),
        ("9,2020-06-17,2020-06-18,1,a", "row 6: unknown site '9'"),
    ],
)
def test_bad_openings_are_named(field, row, message):
    assert message in field.problems(CATCHES, None, traps=f"{TRAPS}{row}\n")


def test_a_catch_in_the_middle_of_an_opening(field):
    captures = "individual,time,site\na,1,1\na,3,2\n"
    traps = {"file": "site,from,to\n1,0,1\n2,1,5\n"}
    assert "row 3: 1 capture dated in the middle" in field.problems(captures, None, traps=traps)
    assert list(field.load(captures, None, traps=traps, while_open="end").records.captures.time) == [1, 5]
    split = field.load(captures, None, traps=traps, while_open="split").records
    assert rows(split.traps, "start", "end") == [(0, 1), (1, 3), (3, 5)]
    checked = field.load(captures, None, traps=traps | {"every": 2}).records
    field.assert_same(checked, split)


@pytest.mark.parametrize(
    ("traps", "keys"),
    [
        ("trap,opened,date\n1,11.6.2020,13.6.2020\n", {}),
        ("site,date,nights\n1,2020-06-13,2\n", {}),
        ("site,set,days_open\n1,2020-06-11,2\n", {}),
        ("site,date\n1,2020-06-13\n", {"open_for": 2}),
        ("site,start,end\n1,06/11/2020,06/13/2020\n", {}),
    ],
)
def test_ways_to_write_an_opening(field, traps, keys):
    records = field.load("individual,time,site\na,2020-06-13,1\n", None, traps=traps, **keys).records
    assert [records.label(time) for time in records.traps.loc[0, ["start", "end"]]] == ["2020-06-11", "2020-06-13"]


def test_catches_in_the_night_join_the_next_morning(field):
    traps = "site,start_date,start_time,end_date,end_time\n1,2020-06-11,21:00,2020-06-12,06:00\n"
    traps += "1,2020-06-12,21:00,2020-06-13,06:00\n"
    captures = "individual,time,site\na,2020-06-12,1\na,2020-06-12 23:00,1\nb,2020-06-12 06:20,1\n"
    records = field.load(captures, None, traps=traps).records
    assert list(records.captures.time) == [1.25, 2.25, 1.25] and records.design_counts()["trap_days"] == 0.75


def test_one_date_with_the_hours_of_opening_and_closing(field):
    records = field.load(
        "individual,time,site\na,2020-06-12,1\n", None, traps="site,date,open,close\n1,2020-06-11,21:00,6:00\n"
    ).records
    assert rows(records.traps, "start", "end") == [(0.875, 1.25)] and list(records.captures.time) == [1.25]


def test_traps_that_are_not_listed(field):
    captures = "individual,time,site\na,2,1\na,4,2\nb,6,1\n"
    traps = field.load(captures, None, traps="all").records.traps
    assert len(traps) == 9 and set(rows(traps, "start", "end")) == {(0, 2), (2, 4), (4, 6)}
    brief = field.load(captures, None, traps="all", open_for=0.5).records.traps
    inline = field.load(captures, None, traps={"start": [1.5, 3.5, 5.5], "end": [2, 4, 6]}).records.traps
    pd.testing.assert_frame_equal(brief, inline)


def test_positions_and_releases_anywhere(field):
    data = field.load(POINTS, SEARCHED, position_error=2)
    captures = data.records.captures
    assert list(captures.site) == [None, "1", "2", "2"] and list(captures.time) == [1, 2, 1.5, 2]
    np.testing.assert_allclose(captures[["x", "y"]], [[800, 700], [1050, 1020], [1310, 1010], [1400, 1050]], atol=0.002)
    assert shapely.contains_xy(data.landscape.sites["2"], captures.x[3], captures.y[3])
    assert "row 5: moved 1 capture into the nearest site, by up to 4 m" in "".join(data.notes)
    assert len(data.records.searches) == 2


def test_waypoints_are_captures(field):
    points = (
        f'<wpt lat="60.000{day}" lon="27"><time>2023-06-1{day}T09:00:00Z</time><name>G1</name></wpt>' for day in (0, 2)
    )
    name = field.write("c.gpx", f'<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">{"".join(points)}</gpx>')
    field.landscape = {"sites": {"file": {"site": ["A"], "lon": [27.0], "lat": [60.0]}, "radius": 50}, "margin": 100}
    captures = field.load(name, "all", position_error=3).records.captures
    assert rows(captures, "individual", "time") == [("G1", 0), ("G1", 2)]
    assert np.ptp(captures.y) == pytest.approx(0.0002 * 111_412, rel=1e-3)  # a degree of latitude at 60° north


def test_positions_that_cannot_be(field):
    assert "row 5: 1 capture outside every site, 4.0 m" in field.problems(POINTS, SEARCHED, position_error=1)
    assert "row 6: 1 position off the map" in field.problems(POINTS + "c,1,100,700\n", SEARCHED, position_error=2)
    assert "has no columns x and y" in field.problems(position_error=2)
    both = "individual,time,site,x,y\na,2,1,1350,1050\n"
    assert "250.0 m outside the site that the row names" in field.problems(both, SEARCHED, position_error=2)


def test_a_row_without_a_position_and_a_catch_in_a_trap_stand_for_their_site(field):
    captures = "individual,time,site,x,y\na,2,1,,\nb,2,2,1350,1050\nb,3,Kärr,1650,1050\n"
    records = field.load(captures, SEARCHED, traps="site,start,end\nKärr,0,3\n", position_error=2).records
    assert list(records.captures.x.isna()) == [True, False, True]


def test_batches_become_single_animals(field):
    records = field.load(COUNTS, None, releases=RELEASES, traps="all").records
    assert records.batches and records.individuals.groupby(["batch", "sex"]).size().to_dict() == {
        ("blue", "m"): 3,
        ("pink", "f"): 12,
    }
    captures = records.captures
    assert captures.individual.is_monotonic_increasing and list(records.individuals.index) == list(
        captures.individual.unique()
    )
    assert rows(captures[~captures.released], "individual", "time", "site") == [
        ("blue/1", 2, "1"),
        ("pink/01", 1, "1"),
        ("pink/02", 1, "1"),
        ("pink/03", 2, "2"),
    ]
    assert set(rows(captures[captures.released], "time", "site", "x")) == {(0, "1", 1050), (1, None, 800)}
    assert set(rows(records.traps, "start", "end")) == {(0, 1), (1, 2), (2, 3)}


@pytest.mark.parametrize(
    ("releases", "counts", "message"),
    [
        ("", "blue,3,2,3\n", "4 animals of the batch 'blue' are caught, but releases.csv releases 3"),
        ("", "blue,1,2,1\n", "row 6: the catch ('1') is not after the release"),
        ("", "red,1,2,1\n", "row 6: releases.csv has no batch 'red'"),
        ("", "pink,1,2,0.5\n", "row 6: 'n' must be a whole number"),
        ("pink,2,5,1050,1050,f\n", "", "row 4: the batch 'pink' already has a release at another time"),
        ("red,2,1e9,1050,1050,f\n", "", "is over the limit of 3,000,000"),
    ],
)
def test_bad_batches_are_named(field, releases, counts, message):
    assert message in field.problems(COUNTS + counts, "all", releases=RELEASES + releases)


def test_encounters(field):
    encounters = "time,site,count\n2020-06-12,2,3\n2020-06-11,1,0\n2020-06-12,2,4\n"
    assert rows(field.load(encounters=encounters).records.encounters, "time", "site", "count") == [(1, "2", 7)]
    assert "encounters.csv, row 5: 1 capture at" in field.problems(encounters=encounters + "2020-06-13,1,1\n")


def test_the_unit_of_time(field):
    data = field.load("individual,hour,site\na,1,1\n", "all")
    assert data.records.unit == "hour" and "the unit of time is the hour" in "".join(data.notes)
    assert field.load("individual,time,site\na,1,1\n", "all", time_unit="Weeks").records.unit == "week"
    assert field.load("individual,time,site\na,1,1\n", "all").records.unit == "time unit"
    assert "holds dates, so the unit of time is the day" in field.problems(time_unit="hour")
    assert "different units" in field.problems("individual,hour,site\na,1,1\n", "day,site\n1,1\n")


@pytest.mark.parametrize(
    ("captures", "searches", "keys"),
    [
        (CATCHES, None, {"traps": TRAPS, "encounters": "time,site,count\n2020-06-12,2,3\n"}),
        (POINTS, SEARCHED, {"position_error": 2, "time_unit": "hour"}),
        (COUNTS, None, {"releases": RELEASES, "traps": "all"}),
        ("batch,time,x,y\npink,2,1010,1020\n", SEARCHED, {"releases": RELEASES, "position_error": 3}),
        ("batch,time,site,count\n", SEARCHED, {"releases": "batch,time,site,count\n01,0,1,4\n"}),
    ],
)
def test_each_design_is_written_and_read_back(field, captures, searches, keys):
    data = field.load(captures, searches, **keys)
    field.assert_same(load_study(write_study(data, field.folder / "again")).records, data.records)


def test_a_study_in_memory_counts_its_openings_and_batches(field):
    releases = {"batch": ["pink"], "time": [0], "count": [500], "site": ["1"]}
    catches = [{"batch": "pink", "time": 1, "site": "1", "count": 24}]
    traps = pd.DataFrame({"site": ["2"], "start": [0], "end": [2]})
    found = fd.Study(
        **field.landscape,
        captures=catches,
        releases=releases,
        traps=traps,
        searches={"time": [0, 1], "site": [1, 1]},
        time_unit="hour",
    ).check()
    counts = {key: found[key] for key in ("released", "caught", "openings", "trap_days", "searches", "period")}
    assert counts == {"released": 500, "caught": 24, "openings": 1, "trap_days": 2, "searches": 2, "period": [0, 2]}


@pytest.mark.parametrize("count", ["2.000", '"2,000"', "2 000"])
def test_a_count_with_a_mark_for_thousands(field, count):
    releases = f"batch,time,site,count\npink,0,1,{count}\n"
    assert len(field.load(None, SEARCHED, releases=releases + "blue,0,1,30\n").records.individuals) == 2030
    if " " not in count:
        assert "could be units or thousands" in field.problems(None, SEARCHED, releases=releases)


def test_catches_dated_by_the_evening_get_a_note(field):
    traps = {"start": [1, 2, 3], "end": [2, 3, 4]}
    assert "dated by the evening" in field.notes("id,time,site\na,1,1\na,3,2\n", None, traps=traps)
    assert "dated by the evening" not in field.notes("id,time,site\na,2,1\na,3,2\n", None, traps=traps)
