"""Records as people keep them: in several files, in wide tables, with ranges of dates and tables of covariates."""

import numpy as np
import pytest

MARKING = "tag_id,date,site,Sex\n001,2020-06-11,1,f\n002,2020-06-11,2,m\n003,2020-06-12,Kärr,f\n"
AGAIN = "recapture_date;plot;mark\n13.6.2020;2;{0}1{1}\n12.6.2020;2;{0}2{1}\n2.7.2020;1;{0}3{1}\n"


def stacked(field, again, **keys):
    return [field.write("marking.csv", MARKING), {"file": field.write("again.csv", again), **keys}]


@pytest.mark.parametrize(
    ("start", "end", "keys"),
    [("", "", {}), ("", "", {"pad": 3}), ("", "_r", {"strip": "_r"}), ("R", "/20", {"strip": ["R", "/20"]})],
)
def test_files_are_stacked_each_with_its_own_columns_and_ids(field, start, end, keys):
    records = field.load(stacked(field, AGAIN.format(start, end), **keys)).records
    clean = field.load().records
    assert records.individuals.Sex.to_dict() == {"001": "f", "002": "m", "003": "f"}
    assert records.captures[["time", "site"]].equals(clean.captures[["time", "site"]])


def test_a_file_whose_ids_match_no_other_is_questioned(field):
    assert 'set strip = ["_r"] beside' in field.problems(stacked(field, AGAIN.format("", "_r")))
    assert "so all its animals are new ones" in field.notes(stacked(field, AGAIN.format("7", "")))
    assert len(field.load(stacked(field, AGAIN.format("", "")), ids="exact").records.individuals) == 6


def test_a_problem_names_its_own_file_and_row(field):
    assert "again.csv, row 5: 1 capture at a site" in field.problems(
        stacked(field, AGAIN.format("", "") + "13.6.2020;1;2\n")
    )


def test_files_whose_ids_start_again(field):
    name = field.write("one.csv", "id,time,site\n1,2020-06-11,1\n")
    files = [{"file": name, "suffix": sex, "constants": {"sex": sex}} for sex in "fm"]
    assert field.load(files).records.individuals.sex.to_dict() == {"1f": "f", "1m": "m"}


def test_searches_are_stacked_too(field):
    header, *lines = field.searches.splitlines(keepends=True)
    files = [field.write(f"{at}.csv", header + "".join(lines[at::2])) for at in (0, 1)]
    field.assert_clean(field.load(searches=files))


@pytest.mark.parametrize("none", ["0", "", "NA", "-"])
def test_one_row_an_animal(field, none):
    wide = (
        "individual,sex,11.6.2020,12.6.2020,13.6.2020,2.7.2020\na,f,1,_,2,_\nb,m,2,2,_,_\nc,f,_,Kärr,_,1\nd,m,_,_,_,_\n"
    )
    field.assert_clean(field.load(wide.replace("_", none)))


def test_numbered_measurements_are_not_days(field):
    records = field.load("id,recapture_date,site,wing1,wing2\na,2020-06-11,1,17,18\n", "all").records
    assert list(records.individuals) == ["wing1", "wing2"]


def test_a_day_without_captures_still_heads_a_column(field):
    records = field.load("id,V1,V2,V3,V4,V5\na,1,0,2,NA,0\nb,2,0,0,NA,0\n", "all").records
    assert list(records.searches.time.unique()) == [1, 2, 3, 5]


def test_ones_and_zeros_are_not_taken_for_a_site(field):
    assert "but not where" in field.problems("id,d1,d2\na,1,0\nb,1,1\n", "all")
    records = field.load("id,site,released,d1,d2\na,2,yes,1,0\nb,Kärr,no,1,1\n", "all").records
    assert list(records.captures.site) == ["2", "Kärr", "Kärr"] and list(records.captures.released) == [
        True,
        True,
        False,
    ]


def test_ranges_of_dates_are_one_search_a_day(field):
    ranges = "site,from,to,team\n1,2020-06-11,2020-06-15,x\n2,2020-06-12,2020-06-12,y\n"
    captures = "individual,time,site\na,2020-06-11,1\n"
    searches = field.load(captures, ranges).records.searches
    assert list(searches.time) == [0, 1, 1, 2, 3, 4] and "".join(searches.team) == "xxyxxx"
    assert list(field.load(captures, {"file": ranges, "every": 2}).records.searches.time) == [0, 1, 2, 4]
    assert "row 4: the range ends" in field.problems(captures, ranges + "2,2020-06-14,2020-06-13,y\n")


@pytest.mark.parametrize("title", ["opened", "start", "Date set", "trap_nights"])
def test_searches_that_look_like_openings_get_a_note(field, title):
    cell = "2" if title == "trap_nights" else "2020-06-09"
    notes = field.notes("individual,time,site\na,2020-06-11,1\n", f"site,{title},date\n1,{cell},2020-06-11\n")
    assert f"with the column '{title}', its rows look like the openings of traps" in notes and "data.traps" in notes


def test_the_hour_at_which_a_search_starts_is_no_opening(field):
    assert "openings" not in field.notes(
        "individual,time,site\na,2020-06-11,1\n", "site,start,date\n1,9:30,2020-06-11\n"
    )


def test_covariates_are_joined_by_animal_species_site_and_day(field):
    tables = [
        field.write("animals.csv", "tag,species\nA,ino\nb,dia\nc,ino\nz,ino\n"),
        field.write("traits.csv", "Species,wingspan\nino,36\ndia,33\n"),
        {"file": field.write("plots.csv", "name,nectar\n01,3\n2,4\n"), "by": {"site": "name"}},
        field.write("weather.csv", "date,wind\n11.6.2020,2\n13.6.2020,5\n"),
        {"file": field.write("rota.csv", "site,date,who\n2,2020-06-12,x\n"), "by": ["site", "date"]},
    ]
    data = field.load(covariates=tables, activity="time,activity\n2020-06-11,0.5\n2020-06-12,0.2\n")
    records = data.records
    assert records.individuals.wingspan.to_dict() == {"a": 36, "b": 33, "c": 36}
    np.testing.assert_array_equal(data.landscape.site_covariates.nectar, [3, 4, np.nan])
    np.testing.assert_array_equal(records.activity, [[0, 0.5, 2], [1, 0.2, np.nan], [2, 1, 5]])
    assert list(records.searches.who.fillna("")) == ["", "", "x", "", "", ""]
    assert "plots.csv: has no row for 1 of the study's values of site ('Kärr')" in "".join(data.notes)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("individual,mass\na,1\na,2\n", "row 3: the same individual already has a row with other values"),
        ("individual,sex\na,m\n", "its 'sex' differs from the one that the study already has"),
        ("individual,mass\nq,1\n", "and so for none"),
        ("name,mass\na,1\n", "nothing tells what its rows describe"),
    ],
)
def test_bad_joins_are_named(field, table, message):
    assert message in field.problems(covariates=table)
