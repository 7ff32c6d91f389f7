import csv
from dataclasses import replace

import pandas as pd
import pytest
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.readers import build_study, load_study
from fem_diffusion.readers.writer import write_study

IDS = ["=1+1", "@x", "-5", "+a", "'b", "'007", "007", "7", 'say "ä", twice', "# a, b"]


def assert_round_trip(field, data):
    again = load_study(write_study(data, field.folder / "out", comment="Simulated.\nSecond line."))
    field.assert_same(again.records, data.records)
    assert (again.models, again.numerics, again.priors) == (data.models, data.numerics, data.priors)
    ours, theirs = data.landscape, again.landscape
    assert (theirs.reference, theirs.boundary, theirs.crs is None) == (ours.reference, ours.boundary, ours.crs is None)
    for kind in ("habitats", "sites"):
        assert list(getattr(theirs, kind)) == list(getattr(ours, kind))
        for name, shape in getattr(ours, kind).items():
            assert getattr(theirs, kind)[name].symmetric_difference(shape).area < 1e-6 * shape.area
    pd.testing.assert_frame_equal(theirs.site_covariates, ours.site_covariates)
    pd.testing.assert_frame_equal(theirs.habitat_covariates, ours.habitat_covariates)
    return again


def test_awkward_text_stays_text_and_comes_back(field):
    captures = pd.DataFrame({"individual": IDS, "time": 40_000, "site": "Kärr", "released": [False] + [True] * 9})
    captures = captures.assign(sex=pd.Categorical([0, 1] * 5), mass=[1.234, 250] * 4 + [None, -1e-7], day=range(10))
    data = field.load(
        {"file": captures, "columns": {"time": "time"}},
        {"time": [40_000, 40_001], "site": ["Kärr", 1], "effort": [0, 1 / 3], "=wind": ["calm", None]},
        ids="exact",
        date_format="number",
        models={'my "best" model': {"D": 1e-5, "k": {"meadow": 1}, "p": "~ sex"}, "plain": {}},
    )
    assert_round_trip(field, replace(data, priors={"D": {"median": 3.0}}))
    for name in ("captures.csv", "searches.csv"):
        with open(field.folder / "out" / name, encoding="utf-8-sig") as file:
            assert [cell for row in csv.reader(file) for cell in row if cell[:1] in tuple("=+-@")] in ([], ["-1e-07"])


def test_times_of_day_and_activity_come_back(field):
    searches = "time,site\n2020-06-11 06:00,1\n2020-06-12 18:20:07,1\n"
    captures = "individual,time,site\na,2020-06-11 06:00,1\na,2020-06-12 18:20:07,1\n"
    activity = "time,activity,sun\n2020-06-10,0.5,3\n2020-06-11,0,4\n"
    assert_round_trip(field, field.load(captures, searches, activity=activity, time_of_day="keep"))


def test_a_map_in_degrees_with_a_barrier_comes_back(field):
    lake = shapely.box(24.004, 61.004, 24.006, 61.006)
    landscape = {
        "habitats": {"wood": shapely.box(24, 61, 24.01, 61.01) - lake, "lake": lake},
        "sites": {
            "file": {"site": ["01", "2"], "x": [24.002, 24.008], "y": [61.002] * 2, "tall": [1.5, None]},
            "radius": 30,
        },
        "crs": "EPSG:4326",
        "barriers": ["lake"],
        "boundary": "absorbing",
        "covariates": {"cover": {"wood": "1"}},
    }
    data = build_study(landscape, mesh={"tolerance": 0.5, "max_edge": 80})
    again = assert_round_trip(field, data)
    assert data.landscape.barriers.area == pytest.approx(108.2 * 222.9, rel=1e-3)
    assert again.landscape.barriers.equals(data.landscape.barriers)


def test_a_small_arena_is_not_taken_for_degrees(field):
    sites = {"a": shapely.box(50, 50, 51, 51), "b": shapely.box(52, 52, 53, 53)}
    assert_round_trip(field, build_study({"habitats": {"sand": shapely.box(0, 0, 60, 60)}, "sites": sites}))


def test_meadows_comes_back_without_a_note(field, shared):
    assert assert_round_trip(field, load_study(shared / "cases/meadows/study.toml")).notes == ()


def test_only_its_own_files_are_replaced(field):
    data = field.load()
    with pytest.raises(InputError, match=r"already holds captures\.csv, searches\.csv"):
        write_study(data, field.folder)
    assert write_study(data, field.folder / "out") == write_study(data, field.folder / "out")
