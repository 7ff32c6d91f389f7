"""Small simulated studies in `cases/`, each of which was once misread."""

import shutil
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest

import fem_diffusion as fd
from fem_diffusion.errors import InputError
from fem_diffusion.notes import level_of, mends_of, shown, warnings_among
from fem_diffusion.readers import build_study, load_study
from fem_diffusion.readers.correlation import tree_correlation
from fem_diffusion.study.design import Design
from fem_diffusion.study.timeline import Timeline

CASES = Path(__file__).parent / "cases"


def load(case, name="study.toml"):
    return load_study(CASES / case / name)


def mended(case, mend):
    tables = mend.applied(tomllib.loads((CASES / case / "study.toml").read_text()))
    return build_study(**tables, folder=CASES / case)


def settled(case, words):
    """The study once the first mend of the warning with these words is made."""
    (warning,) = [note for note in warnings_among(load(case).notes) if words in note]
    data = mended(case, mends_of(warning)[0])
    assert not warnings_among(data.notes)
    return data


def loglik(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fd.ResultWarning)
        return fd.Study.load(CASES / case).loglik(CASES / case / "values.json")


def histories(records):
    return {
        name: [records.label(time) for time in times] for name, times in records.captures.groupby("individual").time
    }


@pytest.mark.parametrize(
    "case",
    [
        "trap-clock-as-digits",
        "trap-clock-column-ignored",
        "trap-clock-from-readxl",
        "trap-clock-one-blank",
        "mixed-time-zones",
    ],
)
def test_traps_keep_their_hours(case):
    data = load(case)
    traps = data.records.traps
    assert np.allclose(traps.start % 1, 19 / 24) and np.allclose(traps.end - traps.start, 0.5) and len(traps) == 12
    assert ["row 6" in note for note in warnings_among(data.notes)] == [True] * (case == "trap-clock-one-blank")


@pytest.mark.parametrize(
    ("case", "right"),
    [
        ("trap-clock-as-digits", -68.28),
        ("duration-hours-read-as-days", -76.13),
        ("effort-in-days-counted-twice", -50.79),
        ("gpx-waypoint-after-midnight", -15.83),
    ],
)
def test_the_log_likelihood(case, right):
    assert loglik(case) == pytest.approx(right, abs=0.1)


@pytest.mark.parametrize(
    ("case", "counts"),
    [
        ("batch-zero-catch-rows", {"released": 350, "caught": 15}),
        ("trap-calendar-wide", {"openings": 50, "trap_days": 50}),
        ("searches-known-by-coordinates", {"sites": 4, "searches": 16, "released": 500}),
        ("degrees-and-minutes", {"animals": 40, "captures": 102}),
        ("empty-role-x-refused", {"animals": 40, "captures": 102}),
        ("headerless-histories", {"animals": 40, "captures": 102, "searches": 5 * 8}),
        ("midnight-date-beside-clock", {"animals": 40, "captures": 102}),
    ],
)
def test_the_counts(case, counts):
    data = load(case)
    records = data.records
    found = {"animals": len(records.individuals), "captures": len(records.captures), "searches": len(records.searches)}
    found |= records.design_counts() | {"sites": len(data.landscape.sites)}
    assert {name: found[name] for name in counts} == counts and not warnings_among(data.notes)


def test_units_and_moments_of_r():
    pytest.importorskip("rdata")
    assert load("rds-difftime-unit-ignored").records.design_counts()["trap_days"] == 3
    assert load("r-units-column").landscape.habitats["patch"].area == pytest.approx(1_400_000, rel=1e-3)
    data = load("r-posixct-rounded")
    assert sorted(map(data.records.label, data.records.captures.time)) == [
        f"2023-06-{day}" for day in (10, 11, 11, 12, 12, 13)
    ]
    assert [note.kind for note in warnings_among(data.notes)] == ["time_zone"]


def test_a_unit_that_r_passes_overrules_the_name():
    sites = pd.DataFrame({"site": ["A", "B"], "x": [0, 3000], "y": 0, "area_ha": [6000, 8000]})
    sites.attrs["units"] = {"area_ha": "m^2"}
    landscape = build_study({"sites": sites, "crs": "local", "margin": 100}).landscape
    assert landscape.habitats["patch"].area == pytest.approx(14_000, rel=1e-3)


@pytest.mark.parametrize("name", ["study.toml", "study-csv.toml"])
def test_utc_is_moved_to_the_observers_day(name):
    days = histories(load("geopackage-utc-times", name).records)
    assert days == {
        "a": ["2023-06-10", "2023-06-11"],
        "b": ["2023-06-10", "2023-06-11"],
        "c": ["2023-06-11", "2023-06-12"],
    }


def test_gpx():
    assert histories(load("gpx-time-without-zone").records) == {"a": ["2023-06-12", "2023-06-13"]}
    assert load("gpx-route-and-track-both-searched").records.searches.effort.max() == pytest.approx(1)
    nights = {
        name: [day[-2:] for day in days]
        for name, days in histories(load("gpx-waypoint-after-midnight").records).items()
    }
    assert nights == {"a": ["13", "14"], "b": ["13", "15"], "c": ["14"], "d": ["13", "14"]}


def test_a_days_activity_lasts_a_day_in_a_study_in_hours():
    hours, days = (Timeline.of(load("activity-lasts-one-hour", name)).spans for name in ("study.toml", "days.toml"))
    assert np.array_equal(hours.length, 24 * days.length) and np.array_equal(hours.activity, days.activity)


def test_time_in_a_formula_is_not_rounded_to_a_long_unit():
    years, days = (load("time-covariate-rounded-down", name) for name in ("study.toml", "days.toml"))
    assert [Design(data, *next(iter(data.models.items()))[::-1]).size for data in (years, days)] == [6, 6]


def test_a_fit_in_hours_is_not_used_as_one_in_days():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fd.ResultWarning)
        fit = fd.Study.load(CASES / "fit-in-other-time-unit/hours.toml").fit(D=70, mu=0.01, k=1)
    days = fd.Study.load(CASES / "fit-in-other-time-unit")
    for use in (days.loglik, lambda at: days.predict(at).occupancy(3), lambda at: days.simulate(at, seed=1)):
        with pytest.raises(InputError, match="is the day, but the fit's is the hour"):
            use(fit)


def test_times_with_the_clock_as_a_fraction(field):
    rounded = settled("decimal-days-each-a-search", "a time of its own")
    field.assert_same(rounded.records, load("decimal-days-each-a-search", "whole.toml").records)


@pytest.mark.parametrize(
    ("case", "words", "name", "right"),
    [
        ("catch-total-taken-for-marked", "but 'marked'", "caught", 15),
        ("release-count-rival-column", "but 'released'", "released", 350),
        ("trap-outage-ignored", "'Problem1_from'", "trap_days", 50),
    ],
)
def test_an_unused_column_is_named_with_the_key_that_uses_it(case, words, name, right):
    assert settled(case, words).records.design_counts()[name] == right


def test_the_column_that_holds_the_maps_ids():
    assert len(settled("constant-site-beats-section", "taken from 'section'").records.captures) == 374


def test_a_column_that_means_dead(tmp_path):
    shutil.copytree(CASES / "dead-animals-released", tmp_path, dirs_exist_ok=True)
    captures = pd.read_csv(tmp_path / "captures.csv")
    # Neither the name nor the words tell what the second means.
    for table in (
        captures,
        captures.assign(q=captures.Mortality.map({"y": "K3", "n": "K1"})).drop(columns="Mortality"),
    ):
        tables = {"landscape": {"sites": {"file": "sites.csv", "radius": 15}}, "data": {"captures": table}}
        (warning,) = warnings_among(build_study(**tables, folder=tmp_path).notes)
        data = build_study(**mends_of(warning)[0].applied(tables), folder=tmp_path)
        assert (~data.records.captures.released).sum() == 20 and not warnings_among(data.notes)


def test_rounds_of_several_days():
    case = "round-over-several-days"
    records = settled(case, "one 'round'").records
    assert len(records.searches) == 6 * 10 and records.searches.site.value_counts().eq(6).all()
    tables = tomllib.loads((CASES / case / "study.toml").read_text())
    tables["data"]["captures"]["file"] = pd.read_csv(CASES / case / "fish.csv").drop(columns="round")
    (warning,) = warnings_among(build_study(**tables).notes)
    assert build_study(**mends_of(warning)[0].applied(tables)).records.searches.equals(records.searches)


def test_unused_columns_share_one_line_and_a_fit_shows_few_notes():
    notes = load("notes-on-unused-columns").notes
    assert [("'length'" in note) + ("'remarks'" in note) for note in notes if "'bucket'" in note] == [2]
    assert len(notes) <= 6 and len(shown(notes)) == 2 and "no table of searches" in shown(notes)[0]


def test_advice_can_be_pasted():
    (advice,) = [note for note in load("advice-is-not-toml").column_notes if "drop_missing" in note]
    assert tomllib.loads(advice.partition(" set ")[2].partition(" under ")[0]) == {"drop_missing": ['length (")']}


def test_refusals_say_what_cannot_be_done():
    with pytest.raises(InputError, match="let go again"):
        load("batch-released-again")
    with pytest.raises(InputError, match='recaptures, which "release" does not cover') as raised:
        load("release-rule-advised-though-set")
    both = mended("release-rule-advised-though-set", mends_of(raised.value.problems[0])[-1]).records
    assert (len(both.individuals), len(both.captures)) == (40, 102 - 53)


def test_codes_for_unknown():
    (warning,) = warnings_among(load("trait-missing-code").notes)
    assert warning.kind == "wild_value" and 'missing_values = ["-999"]' in warning
    assert mended("trait-missing-code", mends_of(warning)[0]).records.individuals.wingspan.min() == 28
    assert not warnings_among(mended("trait-missing-code", mends_of(warning)[1]).notes)
    pytest.importorskip("rasterio")
    assert settled("scaled-raster-missing-code", "nodata = -32768").landscape.rasters["ndvi"].values.min() > 0


def test_a_trait_with_its_unit_is_a_number():
    data = load("trait-with-unit-becomes-category")
    assert data.records.individuals.wingspan.between(28, 47).all() and Design(data, data.models["m"], "m").size == 3
    assert [level_of(note) for note in data.notes if "in mm" in note] == ["assumption"]


@pytest.mark.parametrize("case", ["traits-as-r-row-names", "traits-with-underscores"])
def test_traits_as_r_leaves_them(case):
    assert load(case).records.individuals.groupby("species").wingspan.first().tolist() == [30, 34, 41, 28]


def test_trees():
    assert tree_correlation((CASES / "newick-comment/tree.nwk").read_text(), "tree").a.b == pytest.approx(2 / 3)
    assert load("nexus-tree-message").models["m"].correlation["species"]["Aus_bus"] == pytest.approx({"Aus_cus": 2 / 3})
    (model,) = load("tree-extra-species").models.values()
    pruned = tree_correlation((CASES / "tree-extra-species/pruned.nwk").read_text(), "tree")
    found = pd.DataFrame(model.correlation["species"]).fillna(0).reindex_like(pruned).fillna(0) + np.eye(12)
    assert np.allclose(found, pruned)


@pytest.mark.parametrize(
    ("crs", "lon", "lat"), [(2048, 18.8, -34), (5513, 15, 50), (5070, -123, 44), (3035, 30, 66), (32734, 18.8, -34)]
)
def test_east_is_east(crs, lon, lat):
    lons, lats, _ = pyproj.Geod(ellps="WGS84").fwd([lon] * 3, [lat] * 3, [0, 90, 0], [0, 500, 500])
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lons, lats)
    sites = {"file": {"site": list("oen"), "x": x, "y": y}, "radius": 20, "crs": crs}
    origin, east, north = (site.centroid.coords[0] for site in build_study({"sites": sites}).landscape.sites.values())
    assert np.subtract([east, north], origin) == pytest.approx(500 * np.eye(2), abs=15)
