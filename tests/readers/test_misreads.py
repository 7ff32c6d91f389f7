"""Records that say "nothing here", and times that cannot be right. All are simulated."""

import io
from datetime import date, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from fem_diffusion.errors import InputError
from fem_diffusion.readers import load_study

SITES = ["1", "2", "Kärr"]
DAYS = [str(date(2021, 6, 9) + timedelta(days)) for days in range(8)]


def season(days=DAYS, prefix="m", seed=1):
    """Thirty animals that mostly stay in one site, and are caught on a third of the days."""
    rng = np.random.default_rng(seed)
    rows = [
        (f"{prefix}{animal}", day, SITES[(animal + (rng.random() < 0.05)) % 3])
        for day in days
        for animal in range(1, 31)
        if rng.random() < 0.35
    ]
    return pd.DataFrame(rows, columns=["individual", "time", "site"])


def with_undone(title, yes, no):
    """Captures, and searches of which those of the first site on every other day were not done."""
    searches = pd.DataFrame([(day, site) for day in DAYS for site in SITES], columns=["time", "site"])
    undone = (searches.site == "1") & searches.time.isin(DAYS[::2])
    return season().merge(searches[~undone]), searches.assign(effort=1, **{title: np.where(undone, no, yes)}), undone


@pytest.mark.parametrize(
    ("title", "yes", "no"), [("searched", "yes", "no"), ("Trap set", "TRUE", "FALSE"), ("visited", "1", "0")]
)
def test_searches_flagged_as_not_done_are_no_searches(field, title, yes, no):
    captures, searches, undone = with_undone(title, yes, no)
    field.assert_same(
        field.load(captures, searches).records, field.load(captures, searches[~undone].iloc[:, :3]).records
    )
    assert len(field.load(captures, {"file": searches, "columns": {"done": ""}}).records.searches) == 24


@pytest.mark.parametrize(
    ("title", "yes", "no"),
    [
        ("begangen", "ja", "nein"),
        ("status", "ok", "cancelled"),
        ("skipped", "no", "yes"),
        ("q7", "A", "B"),
        ("mark", "x", ""),
    ],
)
def test_any_column_that_goes_with_no_captures_is_named(field, title, yes, no):
    captures, searches, _ = with_undone(title, yes, no)
    assert f"nothing was caught in the 4 rows whose '{title}' is '{no}'" in field.notes(captures, searches)


def test_searches_that_took_no_time_are_named(field):
    captures, searches, undone = with_undone("minutes", 1, 0)
    searches["minutes"] = np.where(undone, 0, 10 + searches.index)
    assert "rows 1, 7, 13, 19: 'minutes' is 0 and nothing was caught" in field.notes(captures, searches)


def test_an_ordinary_covariate_of_yes_and_no_is_left_alone(field):
    assert field.notes(season(), with_undone("sunny", "yes", "no")[1]) == ""


def test_rows_of_animals_not_seen_are_no_captures(field):
    absent = season(seed=2).merge(season(), how="left", indicator=True).query("_merge == 'left_only'").iloc[:, :3]
    both = pd.concat([season().assign(detected=1), absent.assign(detected=0)])
    field.assert_same(field.load(both, "all").records, field.load(season(), "all").records)


def with_placeholder(name, prefix):
    unmarked = pd.DataFrame({"individual": name, "time": DAYS, "site": (SITES * 3)[:8]})
    return pd.concat([season(prefix=prefix), unmarked])


@pytest.mark.parametrize(
    ("name", "prefix"),
    [("0", "m"), ("999", ""), ("-1", ""), ("X", "m"), ("no tag", "m"), ("unmarkiert", ""), ("NEW", "")],
)
def test_a_placeholder_is_not_one_animal(field, name, prefix):
    captures = with_placeholder(name, prefix)
    assert f"the id '{name}' looks like a placeholder" in field.problems(captures, "all")


def test_a_placeholder_is_dropped_or_vouched_for(field):
    captures = with_placeholder("0", "m")
    field.assert_same(field.load(captures, "all", unmarked="drop").records, field.load(season(), "all").records)
    assert "0" in field.load(captures, "all", ids="exact").records.individuals.index


@pytest.mark.parametrize(("name", "prefix"), [("0", ""), ("m0", "m"), ("omärkt", "m")])
def test_an_id_that_behaves_like_a_placeholder_is_named(field, name, prefix):
    captures = with_placeholder(name, prefix)
    assert f'set unmarked_ids = ["{name}"]' in field.notes(captures, "all")
    assert name not in field.load(captures, "all", unmarked_ids=[name]).records.individuals.index


def spelt(first, step, count):
    return [str(date.fromisoformat(first) + timedelta(step * at)) for at in range(count)]


@pytest.mark.parametrize(
    "days",
    [
        DAYS,
        spelt("2021-05-03", 7, 20),
        spelt("2021-04-01", 1, 150)[::3],
        [*DAYS, *spelt("2022-06-07", 1, 8), *spelt("2023-06-12", 1, 6)],
        [*spelt("2021-05-03", 1, 4), *spelt("2021-07-05", 1, 4), *spelt("2021-09-06", 1, 4)],
        spelt("2001-06-15", 365, 8),
    ],
)
def test_ordinary_seasons_are_not_questioned(field, days):
    assert len(field.load(season(days), "all").notes) == 1


@pytest.mark.parametrize(
    ("days", "message"),
    [
        (["2012-06-09", *DAYS[1:]], "'2012-06-09' is far from all the others"),
        ([*DAYS[:7], "2021-08-16"], "'2021-08-16' is far from all the others"),
        ([*spelt("2020-06-09", 1, 3), *DAYS[3:]], "'2020-06-09', '2020-06-10', '2020-06-11' is far"),
        ([*spelt("2017-06-10", 1, 4), *DAYS[4:]], "is far from all the others"),
        (["2021-09-06", "2021-10-06", "2021-11-06", "2021-12-06", *DAYS[4:]], "2021-09-06 would be 2021-06-09"),
        ([f"2021-{month:02}-06" for month in range(1, 9)], "may have day and month swapped"),
        ([1, 2, 3, 4, 5, 6, 7, 88], "'88' is far from all the others"),
    ],
)
def test_times_that_do_not_fit_the_timeline_are_named(field, days, message):
    assert message in field.notes(season(days), {"file": {"time": days}, "columns": {"site": ""}})


def test_one_animal_a_year_late_in_a_study_of_several_years(field):
    captures = pd.concat([season(), season(spelt("2022-06-09", 1, 8), "n")], ignore_index=True)
    captures.loc[captures.index[captures.individual == "m3"][-1], "time"] = "2022-06-15"
    assert "'m3' is recaptured after" in field.notes(captures, "all")


def test_the_order_of_the_text_does_not_vouch_for_converted_dates(field):
    days = ["2021-09-06", "2021-10-06", "2021-11-06", "2021-12-06", "13/06/2021", "14/06/2021"]
    assert "seems to have swapped" in field.problems(season(days), "all", dayfirst=True)
    assert "may have day and month swapped" in field.notes(season(days), "all", date_format="%d/%m/%Y")


def by_night():
    captures = season()
    hours = np.random.default_rng(3).integers(44, 53, len(captures)) / 2
    return captures.assign(time=(pd.to_datetime(captures.time) + pd.to_timedelta(hours, "h")).dt.strftime("%F %H:%M"))


@pytest.mark.parametrize("searches", ["all", {"file": {"time": DAYS}, "columns": {"site": ""}}])
def test_a_night_is_one_search(field, searches):
    data = field.load(by_night(), searches)
    field.assert_same(data.records, field.load(season(), searches).records)
    assert "run across midnight, from 22:00 to 02:00" in "".join(data.notes)


def test_days_can_be_parted_at_any_hour(field):
    assert field.load(by_night(), "all", day_starts=0).records.searches.time.nunique() == 9
    field.assert_same(field.load(by_night(), "all", day_starts=7).records, field.load(season(), "all").records)


def test_a_night_that_is_listed_under_both_its_dates_gets_a_note(field):
    captures = "individual,time,site\na,2021-06-09 23:00,1\nb,2021-06-10 01:00,2\n"
    assert "set day_starts = 12" in field.notes(captures, "time,site\n2021-06-09,1\n2021-06-10,2\n")


@pytest.mark.parametrize("formatted", [0, 40])
def test_serial_dates_follow_the_workbooks_own_system(field, formatted):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.epoch = CALENDAR_MAC_1904
    book.active.append(["individual", "time", "site"])
    for at, (animal, day, site) in enumerate(season().itertuples(index=False)):
        day = date.fromisoformat(day)
        book.active.append([animal, day if at < formatted else (day - date(1904, 1, 1)).days, site])
    book.save(content)
    records = field.load(field.write("c.xlsx", content.getvalue()), "all").records
    field.assert_same(records, field.load(season(), "all").records)


@pytest.mark.parametrize("path", [r"maps\north.csv", r"data\traps.txt", r"C:\field\r2.gpkg", r"maps\sites.csv"])
def test_a_backslash_in_a_path_is_shown_as_typed(field, path):
    field.write("study.toml", f'[landscape]\nsites = {{ separator = "\\t", file = "{path}" }}\n')
    with pytest.raises(InputError, match="Write paths with / in place of") as raised:
        load_study(field.folder)
    assert path in str(raised.value)


@pytest.mark.parametrize(
    "case",
    ["unsearched-flag-ignored", "unsearched-flag-beside-effort", "night-split-at-midnight", "serials-in-1904-workbook"],
)
def test_a_faulty_study_gives_the_records_of_its_clean_twin(shared, field, case):
    faulty, clean = (load_study(shared / "faults" / case / name).records for name in ("study.toml", "clean.toml"))
    field.assert_same(faulty, clean)
