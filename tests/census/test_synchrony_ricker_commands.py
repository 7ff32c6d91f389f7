"""The commands `census synchrony` and `census ricker`, on simulated and real counts; and the papers' scripts."""

import json

import numpy as np
import pandas as pd
import pytest
from colonies import colonies, fitted

from benchmarks.census_speed import scipy_local
from fem_diffusion.census import Link, RickerModel, load_result
from fem_diffusion.cli import main
from scripts.census import engen, ylikarjula


@pytest.fixture
def census(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder. Gives its JSON, or its message if it is refused."""
    monkeypatch.chdir(tmp_path)

    def run(words, *more):
        status = main(["census", *words.split(), *map(str, more), "--json"])
        out, err = capsys.readouterr()
        assert status == 0 or (status, out) == (2, "")
        return err if status else json.loads(out, parse_constant=pytest.fail)

    return run


def test_ricker_as_in_the_contract(census):
    found = census("ricker --rule DD2 --r 1.6 --patches 2 --intensity 0.3")
    assert (found["period"], found["synchrony"]) == (2, pytest.approx(-1))
    found = census("ricker --rule DD2 --r 1.6 --patches 2 --intensity 0.2")
    assert (found["period"], found["synchrony"]) == (1, None)
    found = census("ricker --rule di1 --r 3 --patches 25 --intensity 0.6 --table sizes.csv --plot run.svg")
    assert (found["period"], found["synchrony"]) == (None, pytest.approx(1))
    assert pd.read_csv("sizes.csv").shape == (25 * 200, 3)


def test_a_bifurcation_diagram(census, tmp_path):
    options = "--bifurcation intensity --points 4 --out d.h5 --table d.csv --plot d.svg"
    found = census(f"ricker --rule DD2 --r 1.6 --intensity 0.1 0.4 {options}")
    assert [row["period"] for row in found["rows"]] == list(pd.read_csv("d.csv")["period"]) == [1, 1, 2, 2]
    assert census("show d.h5") == found
    assert "Largest fraction dispersing" in (tmp_path / "d.svg").read_text()


def test_ricker_on_a_saved_link(census):
    shares, areas = np.array([[0.7, 0.2], [0.1, 0.6]]), np.array([2e4, 1e4])
    Link(("a", "b"), shares, areas, np.ones(2), 1.0, 1.0, {}, (), ()).save("link.h5")
    found = census("ricker --link link.h5 --density 50 --r 2.5 --table sizes.csv")
    run = RickerModel(rule="DI1", r=2.5, K=[100, 50], intensity=1, matrix=shares).simulate()
    assert (found["period"], found["synchrony"]) == (run.period, pytest.approx(run.synchrony))
    np.testing.assert_allclose(pd.read_csv("sizes.csv")["count"], run.sizes.T.ravel())
    assert "needs --density" in census("ricker --link link.h5 --r 3")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--r 2", "needs --intensity"),
        ("--r 2 --intensity 3", "at most 1"),
        ("--r 2 --intensity 0.1 --bifurcation r", "--r FROM TO"),
        ("--r 2 --intensity 0.1 --points 9", "Add --bifurcation"),
        ("--r 2 --intensity 0.1 --matrix absent.csv", "absent.csv"),
        ("--r 2 --intensity 0.1 --plot run.doc", "picture"),
    ],
)
def test_ricker_refuses(census, words, message):
    assert message in census(f"ricker --rule DI1 {words}")


def test_synchrony_as_in_the_contract(census, tmp_path):
    data = colonies()
    for name in ("counts", "sites", "covariates"):
        data[name].to_csv(f"{name}.csv", index=False)
    command = "synchrony counts.csv --sites sites.csv --demographic-variance 0.3 --covariates covariates.csv"
    found = census(f"{command} --shape gaussian --replicates 20 --workers 1 --out s.h5 --table s.csv --plot s.svg")
    fit = fitted(data, shape="gaussian")
    assert [found[key] for key in ("rho0", "rho_inf", "scale")] == pytest.approx([fit.rho0, fit.rho_inf, fit.scale])
    for row, ours in zip(found["local"], fit.table.to_dict("records"), strict=True):
        assert row["effects"] == {"rain": pytest.approx(ours["effect_rain"])}
        assert all(row[key] == pytest.approx(ours[key]) for key in ("site", "r", "K", "sigma2", "loglik"))
    assert load_result("s.h5").scale == found["scale"]
    np.testing.assert_allclose(pd.read_csv("s.csv")["K"], fit.local["K"])
    assert "Bootstrap of the scale" in (tmp_path / "s.svg").read_text()


def test_each_table_takes_its_own_options(census):
    data = colonies(count=4)
    data["counts"].rename(columns={"site": "lake"}).to_csv("counts.csv", index=False)
    data["sites"].rename(columns={"site": "lake"}).to_csv("sites.csv", index=False)
    data["covariates"].assign(rain=lambda t: t["rain"].mask(t["time"] == 3, -999)).to_csv("rain.csv", index=False)
    command = "synchrony counts.csv --column site=lake --sites sites.csv --demographic-variance 0 --covariates rain.csv"
    assert "rain.csv, row 5" in census(command)
    assert census(f"{command} --option covariates.missing_values=-999.0")["local"][0]["steps"] == 28


def test_cormorants_with_the_winter_nao(census, shared):
    counts, nao = shared / "real/cormorants/counts.csv", shared / "real/nao/nao_cpc_monthly.csv"
    found = census("synchrony --demographic-variance 0.267", counts, "--covariates", nao)
    index, table = pd.read_csv(nao).set_index(["year", "month"])["nao"], pd.read_csv(counts, index_col="year")
    winter = np.array([[index[[(t, 12), (t + 1, 1), (t + 1, 2), (t + 1, 3)]].mean()] for t in table.index[:-1]])
    assert [row["site"] for row in found["local"]] == list(table)
    for row in found["local"]:
        sizes = table[row["site"]].to_numpy(float)
        (_, _, effect, sigma2), loglik, _ = scipy_local(sizes[:-1], sizes[1:], winter, 0.267)
        assert (row["effects"]["nao"], row["sigma2"], row["loglik"]) == pytest.approx(
            (effect, sigma2, loglik), rel=0.01
        )
    assert (found["rho0"], found["local"][0]["K"]) == (None, None)


def test_great_egrets(census, shared):
    folder = shared / "real/everglades"
    files = (folder / "maxcounts.csv", "--sites", folder / "colonies.csv", "--demographic-variance", 0.267)
    assert "--where species=" in census("synchrony", *files)
    found = census("synchrony --where species=greg --min-count 2 --min-steps 14 --replicates 20 --workers 1", *files)
    rows = pd.read_csv(folder / "maxcounts.csv").query("species == 'greg' and count >= 2")
    years = rows.groupby("colony")["year"].agg(set)
    steps = years.map(lambda seen: sum(year + 1 in seen for year in seen))
    assert {row["site"]: row["steps"] for row in found["local"]} == steps[steps >= 14].to_dict()
    aic = {row["model"]: row["aic"] for row in found["comparison"]}
    assert 0.1 < found["rho_inf"] < found["rho0"] < 1
    assert aic["exponential"] < aic["independent"] - 50
    assert any("more than once" in note for note in found["notes"])


def test_the_script_of_engen_et_al(capsys):
    engen.main(["--datasets", "2", "--replicates", "20"])
    out = capsys.readouterr().out
    assert all(part in out for part in ("Gaussian correlation", "152,000", "Brede Water", "theirs 9.3%", "Eq. 11"))


def test_the_script_of_ylikarjula_et_al(capsys):
    ylikarjula.main(["--points", "1"])
    lines = capsys.readouterr().out.splitlines()
    for line in lines[2:6]:
        linearised, ours = map(float, line.split()[-2:])
        assert ours == pytest.approx(linearised, abs=2e-4)
    assert [line.split()[2] for line in lines if "cells are the same" in line] == ["30", "20", "20", "20", "10"]
