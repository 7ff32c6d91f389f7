"""`init` on each design, with names that the readers do not know, on made-up studies whose counts are known."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from fem_diffusion.readers import load_study
from fem_diffusion.readers.draft import draft_study

DAYS = [f"2023-06-{day}" for day in range(12, 20)]
SITES = pd.DataFrame({"site": list("ABCDE"), "x": [500100, 500320, 500180, 500460, 500420], "radius": 30})
SITES.insert(2, "y", [6700100, 6700140, 6700350, 6700380, 6699930])


def made_up():
    random = np.random.default_rng(3)
    rows = [
        (f"{animal}", day, random.choice(list("ABCDE")), "MF"[animal % 2])
        for animal in range(1, 31)
        for day in random.choice(DAYS, random.integers(1, 5), replace=False)
    ]
    frame = pd.DataFrame(rows, columns=["individual", "date", "site", "sex"])
    return frame.sort_values("date", kind="stable", ignore_index=True)


CAPTURES = made_up()
FIRST = ~CAPTURES.individual.duplicated()
VISITS = pd.MultiIndex.from_product([DAYS, list("ABCDE")], names=["date", "site"]).to_frame(index=False)
BEFORE = (pd.to_datetime(VISITS.date) - pd.Timedelta(days=1)).dt.strftime("%Y-%m-%d")
NUMBERS = dict(zip("ABCDE", [3, 5, 1, 2, 4], strict=True))
NUMBERED = CAPTURES.assign(site=CAPTURES.site.map(NUMBERS))
MATRIX = pd.DataFrame(np.hypot(*(SITES[axis].to_numpy() - SITES[[axis]].to_numpy() for axis in "xy")).round())

DESIGNS = {
    "row numbers beside marks": {
        "sites": SITES,
        "field": CAPTURES.rename(columns={"individual": "Falter"}).assign(
            ID=CAPTURES.index + 1, wing_wear=CAPTURES.index % 4, observer=CAPTURES.index % 3
        ),
    },
    "two columns fit the sites": {
        "plots": SITES.drop(columns="site").assign(id=range(1, 6), nr=NUMBERS.values()),
        "captures": NUMBERED.rename(columns={"site": "nr"}),
    },
    "numbered sites beside weather": {
        "sites": SITES.assign(site=NUMBERS.values()),
        "captures": NUMBERED,
        "days": pd.DataFrame({"date": DAYS, "sun": [1, 2, 3, 4] * 2}),
    },
    "centres and hectares": {
        "meadows": SITES.drop(columns="radius").set_axis(["Wiese", "RW", "HW"], axis=1).assign(size_ha=0.3),
        "captures": CAPTURES.rename(columns={"site": "Ort"}),
    },
    "coordinates beside each capture": {"captures": CAPTURES.merge(SITES.drop(columns="radius"))},
    "distances": {"d": MATRIX.set_axis(list("ABCDE"), axis=1).set_axis(list("ABCDE")).reset_index(), "c": CAPTURES},
    "sections": {"reaches": pd.DataFrame({"reach": list("ABCDE"), "length": 25, "width": 2}), "fish": CAPTURES},
    "marking and recaptures": {
        "sites": SITES,
        "first": CAPTURES[FIRST].assign(individual=lambda table: table.individual.str.zfill(3)),
        "later": CAPTURES[~FIRST].drop(columns="sex").set_axis(["tag_no", "seen_on", "plot"], axis=1),
    },
    "marking and recaptures under no known name": {
        "sites": SITES,
        "first": CAPTURES[FIRST].rename(columns={"individual": "Nr"}),
        "later": CAPTURES[~FIRST].drop(columns="sex").set_axis(["Falter", "wann", "wo"], axis=1),
    },
    "rows for the visits that found nothing": {
        "sites": SITES,
        "log": pd.concat([VISITS, VISITS[:5].assign(date="2023-06-20")]).merge(CAPTURES, how="left"),
    },
    "one file a week": {"sites": SITES, "week1": CAPTURES[:30], "week2": CAPTURES[30:], "week2 copy": CAPTURES[30:]},
    "one column a day": {
        "sites": SITES.assign(site=NUMBERS.values()),
        "wide": NUMBERED.pivot(index="individual", columns="date", values="site")
        .fillna(0)
        .astype(int)
        .rename_axis("beetle")
        .reset_index(),
    },
    "openings": {"sites": SITES, "captures": CAPTURES, "log": VISITS.assign(out=BEFORE)[["site", "out", "date"]]},
    "deployments": {"traps": SITES.assign(deployed="2023-06-11", retrieved=DAYS[-1]), "captures": CAPTURES},
    "ranges of searches": {
        "sites": SITES,
        "captures": CAPTURES,
        "surveys": pd.DataFrame({"site": list("ABCDE"), "from": DAYS[0], "to": DAYS[-1]}),
    },
    "searches with observers": {"sites": SITES, "b": CAPTURES, "a": VISITS.assign(minutes=VISITS.index % 7, who="x")},
}
EXPECTED = {"openings": (0, 40), "deployments": (0, 40), "rows for the visits that found nothing": (45, 0)}


def drafted(folder, tables, answers=None):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return draft_study([folder], answers=answers)


@pytest.mark.parametrize("design", DESIGNS)
def test_each_design_gives_the_same_captures(tmp_path, design):
    draft = drafted(tmp_path, DESIGNS[design], {"unmarked": "drop"})
    assert draft.problems == ()
    assert len(draft.unused) == (design == "one file a week")
    data = load_study(draft.path)
    records, letters = data.records, {str(number): letter for letter, number in NUMBERS.items()}
    read = records.captures.assign(date=records.captures.time.map(records.label))
    found = {(int(row.individual), row.date, letters.get(row.site, row.site)) for row in read.itertuples()}
    assert found == {(int(row.individual), row.date, row.site) for row in CAPTURES.itertuples()}
    assert (len(records.searches), len(records.traps)) == EXPECTED.get(design, (40, 0))
    if design not in ("distances", "sections"):
        first = data.landscape.sites.get("A") or data.landscape.sites["3"]
        assert first.centroid.coords[0] == pytest.approx((500100, 6700100))


def test_batches_and_counts_without_releases(tmp_path):
    catches = pd.DataFrame(
        {"day": [1, 1, 2, 2], "trap": list("ABAC"), "powder": list("rrrg"), "flies_caught": [9, 2, 3, 2]}
    )
    tables = {"traps": SITES, "catches": catches}
    alone = drafted(tmp_path, tables)
    assert "'releases.count' is NEEDED" in alone.problems[0] and alone.counts is None
    alone.path.unlink()
    tables["out"] = pd.DataFrame({"powder": ["r", "g"], "day": [0, 1], "n_marked": [500, 300], "trap": "A"})
    records = load_study(drafted(tmp_path, tables).path).records
    assert records.batches and (len(records.individuals), len(records.captures), len(records.traps)) == (800, 816, 10)


def test_tracks_and_a_raster_of_measurements(tmp_path):
    for day, lat in zip(DAYS[:2], (60.4, 60.40009), strict=True):
        points = "".join(f'<trkpt lat="{lat}" lon="{lon}"/>' for lon in (27, 27.004))
        (tmp_path / f"walk {day}.gpx").write_text(f"<gpx><trk><trkseg>{points}</trkseg></trk></gpx>")
    head = "ncols 2\nnrows 2\nxllcorner 26.9\nyllcorner 60.3\ncellsize 0.1\n"
    (tmp_path / "shade.asc").write_text(f"{head}0.1 0.5\n0.3 0.7\n")
    seen = pd.DataFrame({"mark": "a", "date": DAYS[:2], "GPS lon": [27.001, 27.003], "GPS lat": [60.39994, 60.40012]})
    draft = drafted(tmp_path, {"seen": seen})
    assert tomllib.loads(draft.path.read_text("utf-8"))["landscape"]["tracks"]["width"] == 15
    data = load_study(draft.path)
    assert len(data.records.captures) == 2 and list(data.landscape.rasters) == ["shade"]


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_a_table_with_no_header_beside_a_page_of_notes(tmp_path, layout):
    wide = NUMBERED.pivot(index="individual", columns="date", values="site").fillna(0).astype(int)
    (NUMBERED if layout == "long" else wide).to_csv(tmp_path / "field.txt", sep=" ", header=False, index=False)
    (tmp_path / "README.txt").write_text("Notes on the traps\nEach trap was set from 19:00 to 07:00, on site\nEnd\n")
    draft = drafted(tmp_path, {"sites": SITES.assign(site=NUMBERS.values())})
    assert (draft.counts["individuals"], draft.counts["captures"]) == (30, len(CAPTURES))
    assert draft.unused[0].startswith("README.txt")


@pytest.mark.parametrize(("x", "y", "crs"), [(-47.9, -15.8, "EPSG:4326"), (200, 300, None)])
def test_coordinates_under_no_known_name(tmp_path, x, y, crs):
    step = 1e-5 if crs else 1
    points = SITES[["site"]].assign(c1=x + step * (SITES.x - 500_000), c2=y + step * (SITES.y - 6_700_000))
    draft = drafted(tmp_path, {"pontos": points, "captures": CAPTURES})
    sites = tomllib.loads(draft.path.read_text("utf-8"))["landscape"]["sites"]
    assert (sites["x"], sites["y"], sites.get("crs"), draft.counts["sites"]) == ("c1", "c2", crs, 5)


def test_what_cannot_be_told_is_marked(tmp_path):
    draft = drafted(tmp_path, {"captures": CAPTURES})
    assert "'sites' is to be filled in" in draft.problems[0]
    assert any(line.startswith("# sites = ") and "NEEDED" in line for line in draft.path.read_text("utf-8").split("\n"))
