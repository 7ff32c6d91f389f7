"""The command `check`, and a study built in memory."""

import json

import pandas as pd
import pytest
import shapely

import fem_diffusion as fd
from fem_diffusion.cli import main

STUDY = '[landscape]\nsites = "sites.csv"\nmargin = 300\n[data]\ncaptures = "c.csv"\nsearches = "s.csv"\n'


@pytest.fixture
def study(field):
    field.write("sites.csv", "site,x,y,radius\n1,1000,1000,30\n2,1200,1000,30\nKärr,1400,1000,30\n")
    field.write("c.csv", field.captures + "a,2020-06-11,1,f\n")
    field.write("s.csv", field.searches)
    return str(field.folder / field.write("study.toml", STUDY))


def test_it_counts_notes_and_draws(field, study, capsys):
    assert main(["check", study, "--json", "--plot", str(field.folder / "map.svg")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [found[key] for key in ("individuals", "captures", "moves", "sites", "searches")] == [3, 6, 2, 3, 6]
    assert any("row 8: merged 1 repeat" in note for note in found["notes"])
    assert f"{found['triangles']:,} triangles" in (field.folder / "map.svg").read_text()


def test_it_lists_all_problems(field, study, capsys):
    field.write("c.csv", field.captures + "d,2020-06-11,9,f\ne,soon,1,f\n")
    field.write("study.toml", STUDY + '[models.A]\nD = "~ (x"\n')
    assert main(["check", study]) == 2
    printed = capsys.readouterr()
    assert not printed.out and printed.err.startswith("Error: 3 problems")


def test_a_barrier_reflects_at_an_absorbing_edge_and_survives_a_saved_fit(tmp_path):
    """A lake all round an island leaves no edge to absorb, so the fit is that of a reflecting island."""
    island = shapely.box(0, 0, 300, 300)
    captures = pd.DataFrame({"individual": list("aabbcdefgh"), "time": [1, 2, 1, 6, *[1] * 6], "site": "a"})
    given = {"sites": {"a": shapely.box(100, 100, 200, 200)}, "captures": captures}
    keys = {"barriers": ["lake"], "boundary": "absorbing"}
    study = fd.Study(habitats={"land": island, "lake": island.buffer(50, 1) - island}, landscape=keys, **given)
    fit = study.fit(D=500, p=0.9)
    assert fit.loglik == pytest.approx(fd.Study(habitats={"land": island}, **given).fit(D=500, p=0.9).loglik, abs=0.01)
    fit.save(tmp_path / "fit.h5")
    assert fd.Fit.load(tmp_path / "fit.h5").study.evaluate(fit)["loglik"] == pytest.approx(fit.loglik, abs=0.01)
