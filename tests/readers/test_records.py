import io
import json
from datetime import datetime

import pandas as pd
import pytest
import shapely


def history(data, animal):
    captures = data.records.captures
    return list(
        captures[captures.individual == animal][["time", "site", "released"]].itertuples(index=False, name=None)
    )


def test_clean_tables_give_their_records_and_no_notes(field):
    data = field.load()
    assert data.notes == ("No role or formula uses 'sex' of captures.csv.",)
    assert data.records.origin == datetime(2020, 6, 11)
    assert history(data, "c") == [(1, "Kärr", True), (21, "1", True)]
    assert data.records.individuals.sex.to_dict() == {"a": "f", "b": "m", "c": "f"}
    assert data.records.searches.effort.tolist() == [1, 0.5, 1, 2.25, 1, 1]


def test_the_order_of_rows_does_not_matter(field):
    def backwards(text):
        return pd.read_csv(io.StringIO(text), parse_dates=["time"]).iloc[::-1]

    field.assert_clean(field.load(backwards(field.captures), backwards(field.searches).to_dict("list")))


def test_columns_under_other_names(field):
    guessed = field.load(field.captures.replace("individual,time,site", "Ring,DATE,Trap ID"))
    field.assert_clean(guessed)
    assert "'Ring' as individual, 'DATE' as time, 'Trap ID' as site" in guessed.notes[0]
    captures = field.captures.replace("individual,time,site", "Falter_ID,Tag,Fläche")
    assert "columns = { individual =" in field.problems(captures.replace("Tag", "time"))
    named = field.load({"file": captures, "columns": {"individual": "Falter_ID", "time": "Tag", "site": "Fläche"}})
    field.assert_clean(named)
    assert not any("took" in note for note in named.notes)


def test_covariates_take_the_spelling_of_the_formulas(field):
    field.assert_clean(field.load(field.captures.replace("sex", "SEX"), models={"A": {"p": "~ sex"}}))


def test_site_ids_match_across_spellings(field):
    data = field.load(
        field.captures.replace(",1,", ",1e+00,", 1)
        .replace(",1,", ",001,")
        .replace(",2,", ",2.0,")
        .replace("Kärr", " KÄRR")
    )
    field.assert_clean(data)
    assert "matched 4 site ids" in data.notes[0]


def test_animal_ids_that_nearly_agree_need_the_key(field):
    captures = "individual,time,site\n007,1,1\n7,2,1\n"
    assert "'7' and '007'" in field.problems(captures, "all")
    assert len(field.load(captures, "all", ids="loose").records.individuals) == 1
    assert len(field.load(captures, "all", ids="exact").records.individuals) == 2


def test_an_id_of_several_columns_keeps_animals_apart(field):
    captures = {"file": "a,b,time,site\n1/1,1,1,1\n1,1/1,1,1\n1,1,1,1\n", "columns": {"individual": ["a", "b"]}}
    assert len(field.load(captures, "all").records.individuals) == 3


def test_all_problems_are_raised_together(field):
    extra = "d,2020-06-11,Karr,f\ne,2020-06-13,1,f\nNA,2020-06-11,1,f\nf,soon,1,f\n"
    problems = field.problems(field.captures + extra, activity="time,activity\n2020-06-11,5\n", repeat="first")
    for part in (
        "captures.csv, row 8: unknown site 'Karr'. Did you mean 'Kärr'?",
        "captures.csv, row 9: 1 capture at a site that was not searched then (site '1' at 2020-06-13)",
        "captures.csv, row 10: the animal's id",
        "captures.csv, row 11: in 'time', 'soon'",
        "activity.csv, row 2: 'activity' must be a share",
        "unknown key 'data.repeat'. Did you mean 'repeats'?",
    ):
        assert part in problems


def test_unknown_sites_can_be_dropped(field):
    data = field.load(field.captures + "d,2020-06-11,9,f\n", unknown_sites="drop")
    field.assert_clean(data)
    assert "row 8: dropped 1 row" in data.notes[0]


def test_rules_for_a_capture_without_a_search(field):
    def added(data):
        return data.records.searches.query("time == 2 and site == '1'").effort.tolist()

    captures = field.captures + "d,2020-06-13,1,f\n"
    field.assert_clean(field.load(captures, unsearched="drop"))
    assert added(field.load(captures, unsearched="add")) == [1]
    assert added(field.load(captures, unsearched="release")) == [0]
    assert "row 9: 1 capture" in field.problems(captures + "b,2020-06-13,1,m\n", unsearched="release")


def test_effort_0_allows_a_release_but_no_recapture(field):
    searches = field.searches + "2020-06-13,1,0\n"
    assert history(field.load(field.captures + "d,2020-06-13,1,f\n", searches), "d") == [(2, "1", True)]
    assert "not searched then" in field.problems(field.captures + "b,2020-06-13,1,m\n", searches)


def test_repeats_on_one_day(field):
    captures = "individual,time,site\na,2020-06-11 15:00,2\na,2020-06-11 09:00,1\na,2020-06-11 10:00,1\n"
    first = field.load(captures)
    assert history(first, "a") == [(0, "1", True)]
    assert "row 4: merged 1 repeat" in first.notes[1] and "row 2: dropped 1 capture" in first.notes[2]
    assert history(field.load(captures, repeats="last"), "a") == [(0, "2", True)]
    assert "row 2: 1 capture" in field.problems(captures, repeats="error")


def test_conflicting_covariates(field):
    captures = "individual,time,site,sex\na,3,1,f\na,1,1,m\na,2,1,f\n"
    assert "rows 2-4: 1 animal with more than one 'sex'" in field.notes(captures, "all")
    for rule, sex in [(None, "m"), ("commonest", "f"), ("missing", "none")]:
        assert field.load(captures, "all", conflicts=rule).records.individuals.sex.fillna("none").tolist() == [sex]
    assert "more than one 'sex'" in field.problems(captures, "all", conflicts="error")


def test_missing_covariates(field):
    captures = "individual,time,site,sex\na,1,1,\na,2,1,f\nb,1,1,NA\n"
    data = field.load(captures, "all")
    assert data.records.individuals.sex.fillna("none").tolist() == ["f", "none"]
    assert "row 2: 'sex' is missing in 1 row" in data.column_notes[0]
    assert "row 4: 'sex' is missing for 1" in data.column_notes[1]
    assert field.load(captures, "all", drop_missing="sex").records.captures.individual.tolist() == ["a", "a"]


def test_animals_that_were_not_released(field):
    captures = "individual,time,site,released\na,1,1,yes\na,2,1,TRUE\na,2,1,no\n"
    assert history(field.load(captures, "all"), "a") == [(1, "1", True), (2, "1", False)]
    captures += "a,3,2,1\n"
    assert "row 5: 1 capture of an animal that had not been released" in field.problems(captures, "all")
    assert history(field.load(captures, "all", after_loss="drop"), "a")[-1] == (2, "1", False)
    assert field.load(captures, "all", after_loss="release").records.captures.released.all()


def test_repeated_searches(field):
    field.assert_clean(field.load(searches=field.searches + "2020-06-11,1,1\n"))
    searches = field.searches + "2020-06-11,1,2\n"
    assert "row 8: 1 row with the site and time of an earlier row" in field.problems(searches=searches)
    assert field.load(searches=searches, repeated_searches="sum").records.searches.effort[0] == 3


@pytest.mark.parametrize(
    "searches",
    [
        "plot,11.6.2020,12.6.2020,13.6.2020,2.7.2020,Total\n1,1,0,,x,2\n2,0.5,1,1,NA,2.5\nKärr,0,2.25,0,0,2.25\n",
        ",X2020.06.11,X2020.06.12,X2020.06.13,X2020.07.02\n1,1,0,0,1\n2,0.5,1,1,0\nKärr,0,2.25,0,0\n",
        "date;1;2;Kärr\n2020-06-11;1;0,5;0\n2020-06-12;;1;2,25\n2020-06-13;0;1;0\n2020-07-02;1;0;0\n",
    ],
)
def test_a_wide_table_of_effort(field, searches):
    data = field.load(searches=searches)
    field.assert_clean(data)
    assert "wide table" in data.notes[0]


def test_a_mistyped_heading_of_a_wide_table_is_not_ignored(field):
    assert "'31.6.2020' is not a time" in field.problems(searches="site,11.6.2020,12.6.2020,31.6.2020\n1,1,1,1\n")


def test_a_column_that_marks_unsearched_rows_is_not_ignored(field):
    searches = field.searches.replace("effort", "searched") + "2020-06-13,1,0\n"
    assert 'effort = "searched"' in field.problems(searches=searches)


@pytest.mark.parametrize("searches", ["all", None])
def test_without_a_table_of_searches_the_assumption_is_stated(field, searches):
    data = field.load(searches=searches)
    assert data.records.searches.groupby("time").size().to_dict() == {0: 3, 1: 3, 2: 3, 21: 3}
    assert "every site (3) is assumed to have been searched" in data.notes[0]


def test_activity(field):
    data = field.load(activity="time,activity,warmth\n2020-06-12,50%,14\n2020-06-10,0,9\n2020-06-11,,12\n")
    assert data.records.activity.to_dict("list") == {"time": [-1, 0, 1], "activity": [0, 1, 0.5], "warmth": [9, 12, 14]}
    assert "row 4: 'activity' is missing" in data.notes[0] and "no row for 19 of the 21 days" in data.notes[1]
    assert "Did you mean 'activty'" in field.problems(activity="time,activty\n2020-06-12,1\n")


def positioned(field):
    frame = pd.read_csv(io.StringIO(field.captures), dtype=str)
    return frame.assign(x=frame.site.map({"1": 1050, "2": 1310, "Kärr": 1699}), y=1020).drop(columns="site")


def test_captures_as_coordinates(field):
    frame = positioned(field)
    field.assert_clean(field.load(frame))
    points = frame.assign(geometry=shapely.points(frame.x, frame.y)).drop(columns=["x", "y"])
    field.assert_clean(field.load(points))
    frame.loc[0, "x"] = 988
    assert "row 1: 1 capture outside every site, 12.0 m from the nearest" in field.problems(frame)
    field.assert_clean(field.load(frame, snap=15))
    assert history(field.load(frame, outside="drop"), "a") == [(2, "2", True)]


def test_captures_as_a_point_layer(field):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [row.pop("x"), row.pop("y")]},
            "properties": row,
        }
        for row in positioned(field).to_dict("records")
    ]
    field.assert_clean(
        field.load(field.write("c.geojson", json.dumps({"type": "FeatureCollection", "features": features})))
    )


def test_a_guessed_column_with_a_rival_needs_the_key(field):
    rows = {"time": [1, 2] * 4, "site": [1] * 8, "mark": ["new", "old"] * 4, "ID": list("aabbccdd")}
    assert 'individual = "ID"' in field.problems(rows, "all")
    rows = {"individual": list("aa"), "time": [1, 2], "patch": [1, 1], "trap": [1, 2]}
    assert 'site = "trap"' in field.problems(rows, "all")


def test_unmarked_animals_are_not_one_animal(field):
    captures = field.captures + "unmarked,2020-06-11,1,f\nUnmarked,2020-06-13,2,f\n,2020-06-13,2,m\n"
    assert "rows 8-10: the animal's id" in field.problems(captures)
    field.assert_clean(field.load(captures, unmarked="drop"))


def test_columns_that_would_mislead_are_noted_or_renamed(field):
    rows = {"individual": list("ab"), "time": [1, 2], "site": [1, 2]}
    data = field.load(rows | {"Species": ["ino", "aglaja"], "dead": [0, 1], "habitat": ["fen", "bog"]}, "all")
    assert 'select = { Species = "ino" }' in "".join(data.notes) and "'dead' is '1' in 1 row" in "".join(data.notes)
    assert list(data.records.individuals) == ["Species", "dead", "habitat_column"]


def test_searches_that_list_only_days(field):
    days = "date,effort\n2020-06-11,1\n2020-06-12,2\n2020-06-13,1\n2020-06-20,1\n2020-07-02,1\n"
    assert 'columns = { site = "" }' in field.problems(searches=days)
    searches = field.load(searches={"file": days, "columns": {"site": ""}}).records.searches
    assert searches.groupby("site").effort.apply(list).tolist() == [[1, 2, 1, 1, 1]] * 3
