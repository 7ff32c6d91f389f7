"""From a diffusion model to the census methods, and the commands of the dispersal method."""

import json

import numpy as np
import pytest
from scipy.special import erf
from shapely import box
from studies import BY_HABITAT, VALUES, small_study

import fem_diffusion as fd
from fem_diffusion import census
from fem_diffusion.cli import main
from scripts.census import corridor_dynamics

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


def test_on_uniform_ground_the_shares_are_gaussian_and_m_is_2_d_t():
    study = fd.Study(
        habitats={"land": box(-900, -900, 1200, 1000)}, sites={"A": box(0, 0, 100, 100), "B": box(150, 0, 250, 100)}
    )
    link = census.Link.from_model(study.predict(D=2000, mu=0.1, k=1), days=3)

    def along(shift, width=(4 * 2000 * 3) ** 0.5):
        z = (shift + np.array([-100, 0, 100])) / width
        return width / 200 * (z * erf(z) + np.exp(-(z**2)) / np.pi**0.5) @ [1, -2, 1]

    assert link.shares[0] == pytest.approx([along(0) ** 2, along(0) * along(150)], rel=5e-3)
    assert link.migration == pytest.approx(2 * 2000 * 3, rel=1e-3)


def test_the_connectivity_and_the_ricker_step_move_animals_as_the_link_says():
    prediction = small_study().predict(BY_HABITAT)
    with pytest.raises(fd.InputError, match="`before` or `after`"):
        census.Link.from_model(prediction.scenario(convert={"wood": "field"}))
    link = census.Link.from_model(prediction)
    layout = link.connectivity
    assert np.abs([layout.matrix.sum(axis=0), layout.matrix @ layout.sizes]).max() < 1e-9
    start, K = np.array([30.0, 5.0, 60.0]), 50 * link.areas / 1e4
    after = link.ricker(r=1.5, density=50).trajectory(1, start=start)[1]
    assert after == pytest.approx(start * np.exp(1.5 * (1 - start / K)) @ link.shares)


def test_each_command_prints_saves_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    small_study().simulate(VALUES, out="small")
    (tmp_path / "values.json").write_text(json.dumps(VALUES))

    def run(line):
        assert main(["census", *line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    run("link small/study.toml --at values.json --out link.h5 --plot link.png")
    run("simulate --connectivity link.h5 --a 0.7 --m 0.2 --censuses 3000 --out counts.csv")
    fitted = run("dispersal counts.csv --connectivity link.h5 --replicates 200 --out fit.h5 --plot fit.png")
    assert fitted["m_lower"] < 0.2 < fitted["m_upper"] and fitted["a"] == pytest.approx(0.7, abs=0.03)
    assert run("show fit.h5") == fitted
    assert "link" in run("compare counts.csv --connectivity link.h5 --connectivity chain --plot compare.png")["best"]
    run("power --connectivity ring --patches 5 --a 0.5 --m 0.1 --censuses 30 --replicates 200 --plot power.png")
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_the_worked_example_finds_that_a_corridor_couples_its_two_patches(tmp_path):
    table = corridor_dynamics.main(["--small", "--out", str(tmp_path)])
    assert table.loc["corridor", "exchange"] > 2 * table.loc["as it is", "exchange"]
    assert (tmp_path / "corridor_dynamics.png").exists()
