import argparse
import json
import tomllib

import numpy as np
import pyogrio.raw
import pytest
import shapely

from fem_diffusion.cli import init
from fem_diffusion.errors import InputError
from fem_diffusion.readers import load_study
from fem_diffusion.readers.draft import draft_study


def run(*arguments):
    parser = argparse.ArgumentParser()
    init.register(parser.add_subparsers())
    args = parser.parse_args(["init", *map(str, arguments)])
    args.run(args)


def test_files_with_unfamiliar_names_are_recognised_by_their_content(field):
    layers = {
        "Flächen": (list(field.landscape["sites"].values()), "Nummer", list(field.landscape["sites"])),
        "Karte": (
            [shapely.box(x, 500, x + 600, 1600) for x in (500, 1100, 1700)],
            "Nutzung",
            ["Wald", "Wiese", "Wald"],
        ),
    }
    for name, (shapes, column, values) in layers.items():
        shapes = shapely.to_wkb(shapely.transform(shapes, lambda points: points + np.array([5e5, 5e6])))
        pyogrio.raw.write(
            field.folder / "gis.gpkg", shapes, [np.array(values, dtype=object)], [column],
            layer=name, geometry_type="Polygon", crs="EPSG:32632",
        )  # fmt: skip
    field.write("Fänge.csv", field.captures.replace("individual,time,site", "Falter_ID,Fangtag,Ort"))
    field.write("Begehungen.csv", field.searches.replace("time,site", "Wann,Ort"))
    field.write("broken.xlsx", b"PK\x03\x04")
    draft = draft_study([field.folder])
    assert draft.problems == () and "that 'Falter_ID' of Fänge.csv is the individual" in draft.doubts
    data = load_study(field.folder / "study.toml")
    field.assert_clean(data)
    assert list(data.landscape.habitats) == ["Wald", "Wiese"]
    assert "# Not used: broken.xlsx" in draft.path.read_text("utf-8")


def test_the_command_reports_its_guesses_and_never_overwrites(field, capsys):
    field.write("plots.csv", "plot,x,y\n1,1000,1000\n2,1030,1000\nKärr,1060,1000\n")
    field.write("captures.csv", field.captures)
    run(field.folder, "--json")
    result = json.loads(capsys.readouterr().out)
    assert result["files"] == {"sites": "plots.csv", "captures": "captures.csv"} and not result["problems"]
    assert "10 m is a placeholder" in result["confirm"][0] and "every site was searched" in result["confirm"][1]
    written = (field.folder / "study.toml").read_text("utf-8")
    assert result["check"]["sites"] == 3 and result["unused"] == []
    assert tomllib.loads(written)["landscape"]["sites"] == {"file": "plots.csv", "column": "plot", "radius": 10}
    with pytest.raises(InputError, match="already exists"):
        run(field.folder)
    assert (field.folder / "study.toml").read_text("utf-8") == written


def test_a_folder_without_data_is_refused(tmp_path):
    with pytest.raises(InputError, match="found no map, sites or captures"):
        run(tmp_path)
    assert not list(tmp_path.iterdir())


def test_an_example_is_copied_once(tmp_path):
    run("--example", "meadows", "--out", tmp_path / "mine")
    assert len(load_study(tmp_path / "mine").records.individuals) == 557
    with pytest.raises(InputError, match="Nothing was copied"):
        run("--example", "meadows", tmp_path / "mine")


@pytest.mark.parametrize(
    ("files", "animals"),
    [
        (["sorila/REF2_females_data_long.csv", "sorila/sites.csv", "sorila/effort_wide.csv"], 251),
        (["stoats/stoat.xlsx"], 20),
        (["dipper"], 294),
        (["sorila"], 251),
        (["flies"], 5644),
        (["dunnarts"], 58),
        (["voles/fieldvole.RData"], 404),
    ],
)
def test_drafts_of_real_files_load(shared, tmp_path, files, animals):
    draft = draft_study([shared / "real" / name for name in files], tmp_path / "study.toml")
    assert len(load_study(draft.path).records.individuals) == animals
