import argparse
import io
import json
import os
import shlex
import tomllib

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import shapely

import fem_diffusion as fd
from fem_diffusion.cli import init
from fem_diffusion.errors import InputError
from fem_diffusion.r.calls import Held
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
    draft = draft_study([field.folder], answers={"patch": "no"})
    assert draft.problems == () and any("captures.individual = Falter_ID" in doubt for doubt in draft.doubts)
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
    assert {"sites.radius = 10", "searches = all"} <= {guess.partition(". ")[0] for guess in result["confirm"]}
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


@pytest.fixture
def plots(field):
    """A folder whose sites are points with no size."""
    field.write("plots.csv", "plot,x,y\n1,1000,1000\n2,1030,1000\nKärr,1060,1000\n")
    field.write("captures.csv", field.captures)
    return field.folder


ANSWERS = {"fieldwork": "searches", "sites": "plots.csv", "sites.radius": 8, "searches": "all", "patch": "no"}


def test_it_passes_only_when_no_question_is_open(plots, capsys):
    run(plots)
    assert "It passes" not in capsys.readouterr().out and not list(plots.glob("*.png"))
    run(plots, "--json", "--answer", "sites.radius=8")
    result = json.loads(capsys.readouterr().out)
    assert [row["id"] for row in result["questions"]] == [id for id in ANSWERS if id != "sites.radius"]
    assert all(row["default"] in row["choices"] and row["text"] for row in result["questions"])
    assert not result["passes"]
    run(plots, *(f"--answer={id}={answer}" for id, answer in ANSWERS.items()))
    assert "It passes `check`" in capsys.readouterr().out and (plots / "study-map.png").exists()
    assert load_study(plots).landscape.sites["1"].area == pytest.approx(np.pi * 64)


def test_answers_replace_only_an_unedited_draft(plots):
    path = draft_study([plots]).path
    path.write_text(path.read_text("utf-8").replace("radius = 10", "radius = 11"), "utf-8")
    with pytest.raises(InputError, match="already exists"):
        fd.init(plots, answers=ANSWERS)
    assert "radius = 11" in path.read_text("utf-8")


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ("sites.radios=3", "no question 'sites.radios'. Did you mean 'sites.radius'"),
        ("sites.radius=wide", "cannot be answered with 'wide'.*a radius in metres"),
        ("captures.individual=who", "Choose from: individual, time, site"),
        ("repeats=both", '\'repeats\' cannot be answered with .* "first" or "last"'),
        ("radius", "write the question's id and your choice"),
    ],
)
def test_a_wrong_id_or_choice_writes_nothing(plots, answer, message):
    with pytest.raises(InputError, match=message):
        run(plots, "--answer", answer)
    assert not (plots / "study.toml").exists()


def test_any_key_can_be_set_and_an_idle_answer_is_named(plots):
    answers = {"repeats": "last", "margin": "300", "sites.side": "4", "captures.factors": "sex", "stream.width": "3"}
    draft = draft_study([plots], answers=answers)
    tables = tomllib.loads(draft.path.read_text("utf-8"))
    assert (tables["data"]["repeats"], tables["landscape"]["margin"]) == ("last", 300)
    assert tables["landscape"]["sites"]["side"] == 4 and tables["data"]["captures"]["factors"] == "sex"
    assert draft.unneeded == ["stream.width"] and not draft.problems


def test_each_problem_becomes_a_question_until_the_study_loads(field):
    """A site lies off the map, the dates could be read in two ways, a cell is no date, and a search is not listed."""
    field.write("habitats.csv", 'habitat,wkt\nwood,"POLYGON ((900 900, 1300 900, 1300 1300, 900 1300, 900 900))"\n')
    field.write("sites.csv", "site,x,y,radius\nA,1000,1000,20\nB,1400,1000,20\n")
    field.write("captures.csv", "individual,time,site\na,01/06/2021,A\na,02/06/2021,B\nb,rain,A\nb,03/06/2021,A\n")
    field.write("searches.csv", "time,site\n01/06/2021,A\n02/06/2021,B\n03/06/2021,B\n")
    first = draft_study([field.folder])
    assert first.problems and "dayfirst" not in tomllib.loads(first.path.read_text("utf-8"))["data"]
    draft = draft_study([field.folder], prompt=lambda question: None if question.sure else question.default)
    assert draft.answers.items() >= {"background": "matrix", "captures.bad_rows": "skip", "dayfirst": "true"}.items()
    assert (draft.answers["unsearched"], draft.counts["captures"], draft.counts["searches"]) == ("add", 3, 4)
    assert draft_study([field.folder], answers=draft.answers).to_dict() == draft.to_dict()


def test_a_problem_without_mends_takes_a_key(plots):
    answers = {"sites.radius": "8", "reference": "bog"}
    assert "problem" in [row["id"] for row in draft_study([plots], answers=answers).questions]
    assert not draft_study([plots], answers=answers | {"problem": "reference=matrix"}).problems


def test_r_gets_the_questions_as_a_table(plots):
    outcome = Held(fd.init).call(["", "answers"], [str(plots), {"sites.radius": 8.0}], print)
    questions = outcome["value"]["held"].get("questions", print)["value"]
    assert questions["kind"] == "table" and questions["names"][:4] == ["id", "text", "choices", "default"]
    assert questions["items"][0]["cells"] == [id for id in ANSWERS if id != "sites.radius"]


def test_a_terminal_asks_again_after_a_wrong_answer(plots, monkeypatch, capsys):
    typed = iter(["", "nowhere.csv", "1", "8", "", "no", ""])
    monkeypatch.setattr("builtins.input", lambda: next(typed))
    draft = fd.init(plots, ask=True)
    assert draft.passes and draft.answers == {id: str(answer) for id, answer in ANSWERS.items()}
    shown = capsys.readouterr().out
    assert "cannot be answered with 'nowhere.csv'" in shown and "Kärr" in shown and next(typed, None) is None


def test_odd_names_stay_text(field, capsys):
    folder = field.folder / "plots $(touch MARKER)"
    folder.mkdir()
    mark = '[red]mark "no"\n\\ \x1b[2J = 1'
    pd.read_csv(io.StringIO(field.captures)).rename(columns={"individual": mark}).to_csv(
        folder / "a+b #1.csv", index=False
    )
    (folder / "sites.csv").write_text("site,x,y\n1,1000,1000\n2,1030,1000\nKärr,1060,1000\n", "utf-8")
    run(folder, "--answer", "captures=a+b #1.csv", "--answer", f"captures.individual={mark}")
    shown = capsys.readouterr().out
    assert tomllib.loads((folder / "study.toml").read_text("utf-8"))["data"]["captures"]["columns"] == {
        "individual": mark
    }
    assert "\x1b" not in shown and load_study(folder).records.captures.size
    if os.name != "nt":
        assert shlex.split(shown.rpartition("Next: ")[2])[:3] == ["fem-diffusion", "init", str(folder)]
