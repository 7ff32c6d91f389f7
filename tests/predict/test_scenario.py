"""Edited maps, against the same maps built by hand; and the commands `predict` and `scenario`."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import LineString, box
from studies import BY_HABITAT, SITES, small_habitats

import fem_diffusion as fd
from fem_diffusion.cli import main

pytestmark = pytest.mark.filterwarnings("error::fem_diffusion.ResultWarning")
MOVING = {name: BY_HABITAT[name] for name in ("D", "mu", "k")}
MEADOW, FIELD, WOOD = small_habitats().values()
STRIP, LINE = box(300, 240, 420, 260), LineString([(250, 250), (460, 250)])
HEDGE = {"D": {"hedge": 2e4}, "mu": {"hedge": 0.1}, "k": {"hedge": 0.6}}


@pytest.fixture(scope="module")
def animal():
    return fd.Study(habitats=small_habitats(), sites=SITES).predict(**MOVING)


def by_hand(habitats, sites=SITES, extra=None):
    values = {name: given | (extra or {}).get(name, {}) for name, given in MOVING.items()}
    values = {name: {habitat: given[habitat] for habitat in habitats} for name, given in values.items()}
    return fd.Study(habitats=habitats, sites=sites).predict(**values)


EDITS = {
    "a corridor": ({"paint": {"meadow": STRIP}}, {"meadow": MEADOW | STRIP, "field": FIELD - STRIP, "wood": WOOD}),
    "a line of a new habitat": (
        {"paint": {"hedge": LINE}, "width": 20, **HEDGE},
        {"meadow": MEADOW, "field": FIELD - STRIP, "wood": WOOD, "hedge": STRIP},
    ),
    "a cleared wood": ({"convert": {"wood": "field"}}, {"meadow": MEADOW, "field": FIELD | WOOD}),
    "a lost patch": (
        {"lose": {"B": "wood"}},
        {"meadow": MEADOW - SITES["B"], "field": FIELD, "wood": WOOD | SITES["B"]},
    ),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_gives_what_the_edited_map_gives(animal, name):
    edit, habitats = EDITS[name]
    sites = {site: shape for site, shape in SITES.items() if site not in edit.get("lose", ())}
    found = animal.scenario(**edit).occupancy(20).table
    for column, one in (("before", animal), ("after", by_hand(habitats, sites, HEDGE))):
        expected = one.occupancy(20, release=list(sites)).table.set_index("site").stack()
        np.testing.assert_allclose(found[column], expected, rtol=5e-3)
    np.testing.assert_allclose(found["change"], found["after"] - found["before"])
    assert (found["change"].abs() > 3 * found["change_error"]).any()


def test_a_lost_site_is_never_reached(animal):
    table = animal.scenario(lose={"B": "field"}).connectivity(release="A").table.set_index("target")
    assert table.loc["B", "after"] == 0 < table.loc["B", "before"]


@pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
def test_a_fit_gives_a_new_habitat_the_values_of_its_covariates(small_fit):
    cover = {"meadow": "patch", "field": "matrix", "wood": "matrix", "hedge": "patch"}
    habitats = EDITS["a line of a new habitat"][1]
    other = fd.Study(habitats=habitats, sites=SITES, landscape={"covariates": {"cover": cover}})
    found, expected = (
        small_fit.predict().scenario(**edit) for edit in ({"study": other}, {"paint": {"meadow": STRIP}})
    )
    np.testing.assert_allclose(found.occupancy().table["after"], expected.occupancy().table["after"], rtol=0.01)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({}, "changes nothing"),
        ({"paint": {"hedge": STRIP}}, "'hedge' is new, and has no D"),
        ({"paint": STRIP}, "names no habitat"),
        ({"paint": {"wood": box(5000, 5000, 6000, 6000)}}, "off the map"),
        ({"paint": {"wood": SITES["A"]}}, "within sites"),
        ({"paint": {"wood": LINE}}, "width"),
        ({"lose": {"b": "field"}}, "Did you mean 'B'"),
        ({"lose": dict.fromkeys(SITES, "field")}, "every site"),
        ({"convert": {"wod": "field"}}, "Did you mean 'wood'"),
        ({"k": {"wood": -1}}, "above 0"),
    ],
)
def test_bad_edits_are_refused(animal, edit, message):
    with pytest.raises(fd.InputError, match=message):
        animal.scenario(**edit)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command on a study that has a map and no records. Gives its JSON, or its error."""
    monkeypatch.chdir(tmp_path)
    for file, column, shapes in (
        ("habitats", "habitat", small_habitats()),
        ("sites", "site", SITES),
        ("strip", "name", {"strip": STRIP}),
    ):
        rows = {column: list(shapes), "wkt": shapely.to_wkt(list(shapes.values()))}
        pd.DataFrame(rows).to_csv(f"{file}.csv", index=False)
    (tmp_path / "study.toml").write_text('[landscape]\nhabitats = "habitats.csv"\nsites = "sites.csv"\ncrs = "local"\n')
    (tmp_path / "values.json").write_text(json.dumps(MOVING))

    def command(line):
        name, *options = line.split()
        status = main([name, "study.toml", "--at", "values.json", "--json", *options])
        output = capsys.readouterr()
        assert status in (0, 2)
        return output.err if status else json.loads(output.out, parse_constant=pytest.fail)

    return command


@pytest.mark.parametrize(
    ("options", "ask"),
    [
        ("deaths --release 380,300", lambda animal: animal.deaths(release=(380, 300))),
        ("occupancy-over-time --days 1 2 --release A", lambda animal: animal.occupancy_over_time([1, 2], release="A")),
        ("transitions --days 2 --no-mortality", lambda animal: animal.transitions(2, mortality=False)),
        ("density --days 2 --release A", lambda animal: animal.density(2, release="A")),
    ],
)
def test_the_command_answers_as_python_does(run, animal, tmp_path, options, ask):
    what = options.split()[0]
    out = "out.gpkg" if what == "density" else "out.csv"
    printed, expected = run(f"predict --what {options} --out {out} --plot out.svg"), ask(animal)
    pd.testing.assert_frame_equal(pd.DataFrame(printed[what.replace("-", "_")]), expected.table, rtol=5e-3)
    assert (tmp_path / out).stat().st_size and "<svg" in (tmp_path / "out.svg").read_text()


def test_the_scenario_command_paints_a_file(run, animal, tmp_path):
    printed = run("scenario --paint meadow=strip.csv --what connectivity --plot change.svg --plot-maps maps.svg")
    expected = animal.scenario(paint={"meadow": STRIP}).connectivity().table
    np.testing.assert_allclose([row["after"] for row in printed["connectivity"]], expected["after"], rtol=5e-3)
    assert any("painted with 'meadow'" in note for note in printed["notes"])
    assert len(list(tmp_path.glob("*.svg"))) == 2
    printed = run("scenario --convert wood=field --what death-map --release A")
    assert {row["habitat"] for row in printed["death_map"]} == {"meadow", "field"}


@pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
def test_the_command_takes_a_saved_fit(run, small_fit, tmp_path):
    small_fit.save("fit.h5")
    with open(tmp_path / "study.toml", "a") as file:
        file.write('covariates.cover = { meadow = "patch", field = "matrix", wood = "matrix" }\n')
    found = pd.DataFrame(run("predict --at fit.h5 --days 30")["occupancy"])
    pd.testing.assert_frame_equal(found, small_fit.predict().occupancy(30).table, rtol=0.01)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("predict --what density", "Add --days"),
        ("predict --days 1 2", "takes one time"),
        ("predict --days 0", "above 0"),
        ("predict --what connectivity --days 3", "over a lifetime"),
        ("predict --out table.tif", "End it in .csv"),
        ("predict --where sex=male", "plain values"),
        ("predict --activity 2", "at most 1"),
        ("scenario --lose B", "NAME=VALUE"),
        ("scenario --k wood=high", "Give a number"),
        ("scenario --paint wood=none.gpkg", "none.gpkg"),
    ],
)
def test_bad_options_exit_with_a_mend(run, line, message):
    assert message in run(line)
