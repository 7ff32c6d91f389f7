import datetime
import re

import pytest

from fem_diffusion.readers.field import dates


def respelt(text, spelling):
    def write(match):
        day = datetime.datetime.fromisoformat(match[0])
        return spelling(day) if callable(spelling) else '"' + day.strftime(spelling) + '"'

    return re.sub(r"\d{4}-\d\d-\d\d", write, text)


def serial(day):
    return str((day - datetime.datetime(1899, 12, 30)).days)


SPELLINGS = [
    *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%d%b%Y", "%B %d, %Y"),
    *("%A, %d %B %Y", "%Y-%m-%dT09:30:00+02:00", "%d/%m/%Y 2:05 PM", "%Y-%m-%d 23:59:59.9", "%Y年%m月%d日", serial),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_same_records(field, spelling):
    captures = respelt(field.captures, spelling)
    field.assert_clean(field.load(captures))
    field.assert_clean(field.load(captures, respelt(field.searches, spelling)))


@pytest.mark.parametrize(
    "text", ["16.VI.1995", "16. Juni 1995", "16th June 1995", "16 de junio de 1995", "Fri Jun 16 00:00:00 UTC 1995"]
)
def test_months_in_words(text):
    assert dates.as_datetime(dates.read_date(text)[dates.DAY_FIRST]) == datetime.datetime(1995, 6, 16)


@pytest.mark.parametrize(
    ("text", "hour"), [("12:00 am", 0), ("12:00 PM", 12), ("4 p.m.", 16), ("16h00", 16), ("9.00", 9)]
)
def test_clock_times(text, hour):
    assert dates.read_date(f"1.1.1970 {text}")[dates.DAY_FIRST] == hour * 3600


def test_day_or_month_first_needs_the_key(field):
    captures = "individual,time,site\na,01/06/2020,1\na,02/06/2020,2\n"
    problem = field.problems(captures, "all")
    assert "2020-06-01 (day first) or 2020-01-06 (month first)" in problem and "dayfirst = true" in problem
    assert field.load(captures, "all", dayfirst=True).records.captures.time.tolist() == [0, 1]
    assert field.load({"file": captures, "dayfirst": False}, "all").records.captures.time.tolist() == [0, 31]


def test_another_table_can_settle_the_order(field):
    data = field.load("individual,time,site\na,06/11/2020,1\na,06/12/2020,2\n")
    assert data.records.captures.time.tolist() == [0, 1]
    assert "month first, the only way" in data.notes[0]


@pytest.mark.parametrize(
    ("first", "second", "spelling", "gap"),
    [("950630", "950701", "%y%m%d", 1), ("30.06", "2.07", "%d.%m", 2), ("30061995", "1071995", "%d%m%Y", 1)],
)
def test_numbers_that_could_be_dates_need_the_key(field, first, second, spelling, gap):
    captures = f"individual,time,site\na,{first},1\na,{second},2\n"
    assert f'date_format = "{spelling}"' in field.problems(captures, "all")
    assert field.load(captures, "all", date_format=spelling).records.captures.time.tolist() == [0, gap]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["13/06/2020", "06/14/2020"], "mixes dates with the day first"),
        (["2020-11-06", "2020-12-06", "13/06/2020"], "seems to have swapped"),
        (["2020-06-11", "2020-06-31"], "row 3: in 'time', '2020-06-31' is not a time"),
        (["2020-06-11", "2020-06-12", "5"], "row 4: in 'time', '5' is not a time"),
        (["2020-06-11", ""], "row 3: 'time' is empty"),
        (["2020-06-11", "2202-06-12"], "from 2020-06-11 to 2202-06-12, is over the limit"),
    ],
)
def test_bad_times_are_named(field, times, message):
    assert message in field.problems("individual,time,site\n" + "".join(f"a,{time},1\n" for time in times), "all")


def test_dates_and_numbers_do_not_mix(field):
    assert "searches.csv holds numbers" in field.problems(searches="time,site\n1,1\n")


def test_plain_numbers_stay_numbers(field):
    records = field.load("individual,time,site\na,1981,1\na,1982.5,2\n", "all").records
    assert records.origin is None and records.captures.time.tolist() == [1981, 1982.5]


@pytest.mark.parametrize(
    ("header", "spelling"),
    [("date,time", "%Y-%m-%d,14:05"), ("time,date", "1405,%Y-%m-%d"), ("Year,Month,Day", "%Y,%m,%d")],
)
def test_a_time_spread_over_columns(field, header, spelling):
    field.assert_clean(field.load(respelt(field.captures, lambda day: day.strftime(spelling)).replace("time", header)))


@pytest.mark.parametrize(
    ("period", "first", "second", "spelling", "gap"),
    [("month", "6,30", "7,1", "%m %d", 1), ("year", "2021,150", "2022,150", "%Y %j", 365)],
)
def test_days_that_may_start_again_need_the_key(field, period, first, second, spelling, gap):
    captures = f"individual,{period},day,site\na,{first},1\na,{second},2\n"
    assert f'date_format = "{spelling}"' in field.problems(captures, "all")
    joined = {"file": captures, "columns": {"time": [period, "day"]}, "date_format": spelling}
    assert field.load(joined, "all").records.captures.time.tolist() == [0, gap]


def test_times_of_day_count_where_a_site_is_searched_twice_a_day(field):
    searches = "time,site\n2020-06-11 06:00,1\n2020-06-11 18:00,1\n"
    captures = "individual,time,site\na,2020-06-11 06:20,1\na,2020-06-11 17:40,1\n"
    assert field.load(captures, searches).records.captures.time.tolist() == [0.25, 0.75]
    assert field.load(captures, searches, time_of_day="drop").records.captures.time.tolist() == [0]


def test_a_capture_without_its_time_of_day_is_not_given_one_of_several_searches(field):
    searches = "time,site\n2020-06-11 06:00,1\n2020-06-11 18:00,1\n"
    assert "no time of day" in field.problems("individual,time,site\na,2020-06-11,1\n", searches)


@pytest.mark.parametrize(
    "columns",
    [
        {"time": [930, 1015, 845], "date": ["2020-06-30", "2020-06-30", "2020-07-03"]},
        {"time": [34200, 36900, 31500], "date": ["2020-06-30", "2020-06-30", "2020-07-03"]},
        {"time": [0.4, 0.5, 0.3], "date": [44012, 44012, 44015]},
        {"time": ["9:30", "10:15", "8:45"], "date": [44012, 44012, 44015]},
        {"time": ["9:30", "10:15", "8:45"], "day": [30, 30, 3], "month": [6, 6, 7], "year": [2020] * 3},
    ],
)
def test_a_time_of_day_is_not_taken_for_the_time(field, columns):
    records = field.load({"individual": list("abb"), "site": [1] * 3, **columns}, "all").records
    assert [records.label(time) for time in records.captures.time] == ["2020-06-30", "2020-06-30", "2020-07-03"]


def test_numbers_that_another_column_contradicts(field):
    rows = {"individual": list("abb"), "site": [1] * 3}
    assert 'time = "day"' in field.problems(rows | {"time": [930, 1015, 845], "day": [1, 1, 4]}, "all")
    rows["Sampling date"] = ["29/6/2020", "30/6/2020", "3/7/2020"]
    assert 'time = "Sampling date"' in field.problems(rows | {"day": [29, 30, 3]}, "all")
    assert "not the days between" in field.notes(rows | {"occasion": [1, 2, 3]}, "all")
    assert "not the days between" not in field.notes(rows | {"day": [1, 2, 5]}, "all")


def test_a_mistyped_year_is_noted_where_no_search_would_show_it(field):
    times = [f"2020-06-{day:02}" for day in range(1, 12)] + ["2002-06-04"]
    notes = field.notes({"individual": range(12), "time": times, "site": [1] * 12}, "all")
    assert "row 12: the time '2002-06-04' is far from all the others" in notes
