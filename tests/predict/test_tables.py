"""Predicted tables, against reference values, exact solutions and the model's own laws."""

import json

import numpy as np
import pandas as pd
import pytest
from shapely import box
from studies import BY_HABITAT, SITES, small_habitats

import fem_diffusion as fd
from fem_diffusion import examples
from fem_diffusion.cli import main

pytestmark = pytest.mark.filterwarnings("error::fem_diffusion.ResultWarning")
PLACES = ["natal", "other", "dispersing"]
MOVING = {name: BY_HABITAT[name] for name in ("D", "mu", "k")}


def plain_study(**keys):
    return fd.Study(habitats=small_habitats(), sites=SITES, **keys)


@pytest.fixture(scope="module")
def study():
    return plain_study()


def strip(boundary="reflecting"):
    """Uniform ground of 1,000 by 100 m, on which movement along x is that of one dimension."""
    sites = {"west": box(0, 0, 100, 100), "middle": box(400, 0, 500, 100)}
    return fd.Study(habitats={"field": box(0, 0, 1000, 100)}, sites=sites, landscape={"boundary": boundary})


@pytest.mark.parametrize("case", ["meadows", "beetles"])
def test_occupancy_is_within_one_percent_of_the_reference(case, capsys):
    folder = examples.folder(case)
    assert main(["predict", f"{folder}/study.toml", "--at", f"{folder}/values.json", "--days", "30", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = json.loads((folder / "expected.json").read_text())["occupancy"]
    pd.testing.assert_frame_equal(pd.DataFrame(printed["occupancy"]), pd.DataFrame(expected), rtol=0.01)
    assert printed["warnings"] == []


def test_a_strip_follows_its_cosine_series():
    animal, wave = strip().predict(D=5000, mu=0.1), np.arange(1, 4000) * np.pi / 1000
    weights = 2e-5 * np.sin(100 * wave) * (np.sin(500 * wave) - np.sin(400 * wave)) / wave**2
    rates, weights = np.append(0.1, 0.1 + 5000 * wave**2), np.append(0.1, weights)
    curve = animal.occupancy_over_time([0, 4, 9, 30], release="west").table
    np.testing.assert_allclose(curve["other"][1:], np.exp(-np.outer([4, 9, 30], rates)) @ weights, rtol=5e-3)
    np.testing.assert_allclose(curve[PLACES].sum(axis=1), np.exp(-0.1 * curve["time"]))
    assert curve.loc[0, PLACES].tolist() == [1, 0, 0]
    for table, expected in (
        (animal.transitions(9), weights @ np.exp(-9 * rates)),
        (animal.transitions(9, mortality=False), weights @ np.exp(-9 * (rates - 0.1))),
        (animal.site_times(9), weights @ (-np.expm1(-9 * rates) / rates)),
        (animal.site_times(), weights @ (1 / rates)),
    ):
        assert table.matrix().loc["west", "middle"] == pytest.approx(expected, rel=5e-3)


def test_the_chance_of_reaching_a_site_on_a_strip():
    alpha = np.sqrt(0.1 / 5000)
    found = strip().predict(D=5000, mu=0.1).connectivity(release=["west", (900, 50)]).matrix()
    west = np.sinh(100 * alpha) / (100 * alpha) / np.cosh(400 * alpha)
    east = np.cosh(100 * alpha) / np.cosh(np.array([900, 500]) * alpha)
    np.testing.assert_allclose(found, [[1, west], east], rtol=5e-3)


def test_an_absorbing_square_loses_animals_as_its_sine_series_says():
    square = fd.Study(
        habitats={"field": box(0, 0, 1000, 1000)}, sites={"A": SITES["A"]}, landscape={"boundary": "absorbing"}
    )
    odd = np.arange(1, 200, 2) * np.pi
    kept = (4 / odd * np.sin(odd / 2) @ np.exp(-(odd**2) * 5000 * 20 / 1e6)) ** 2
    for mu in (0, 0.05):
        fates = square.predict(D=5000, mu=mu).deaths(20, release=(500, 500)).table.groupby("fate")["probability"].sum()
        assert fates["alive"] == pytest.approx(kept * np.exp(-20 * mu), rel=5e-3)
        assert fates.sum() == pytest.approx(1)
    days = square.predict(D=5000, mu=0).occupancy(release=(500, 500)).table[PLACES].sum(axis=1).item()
    assert days == pytest.approx(0.0736713 * 1e6 / 5000, rel=5e-3)  # the torsion function at a square's centre


@pytest.mark.parametrize("seed", range(4))
def test_the_stated_error_bounds_the_real_one(study, seed):
    rng = np.random.default_rng(seed)
    ranges = {"D": (2.5, 4.5), "mu": (-2, -0.5), "k": (-2.5, 0.5)}
    values = {
        name: dict(zip(study.habitats, 10 ** rng.uniform(*ends, 3), strict=True)) for name, ends in ranges.items()
    }
    ask = [
        lambda animal: animal.occupancy(10),
        lambda animal: animal.connectivity(),
        lambda animal: animal.transitions(2),
        lambda animal: animal.deaths(release=(380, 300)),
    ][seed]
    found, exact = (ask(one.predict(**values)) for one in (study, study.with_mesh(tolerance=0.004)))
    numbers, truth = (one.table.select_dtypes("number").to_numpy() for one in (found, exact))
    assert found.accuracy["error"] <= 0.005
    assert np.all(np.abs(numbers - truth) <= np.maximum(found.accuracy["error"] * truth, found.accuracy["absolute"]))


def test_a_mesh_that_is_too_coarse_is_reported(study):
    with pytest.warns(fd.ResultWarning, match="numerical error.*mesh.refine"):
        found = study.with_mesh(refine=False).predict(D=50, mu=0.1, k=0.01).occupancy(30)
    assert found.accuracy["error"] > 0.005
    assert "WARNINGS" in repr(found)


def test_moves_there_and_back_balance(study):
    moves = study.predict(**MOVING).transitions(3).matrix()
    assert SITES["A"].area * moves.loc["A", "B"] == pytest.approx(SITES["B"].area * moves.loc["B", "A"], rel=1e-6)


def test_every_animal_dies_somewhere(study):
    fates = study.predict(**MOVING).deaths().table
    np.testing.assert_allclose(fates.groupby("site")["probability"].sum(), 1)
    assert set(fates["habitat"]) == {"", "field", "wood"}


def test_without_mortality_animals_settle_in_proportion_to_k_and_area(study):
    animal = study.predict(**MOVING | {"mu": 0})
    total = sum(MOVING["k"][name] * shape.area for name, shape in study.habitats.items())
    np.testing.assert_allclose(animal.transitions(5000).matrix()["A"], SITES["A"].area / total, rtol=1e-6)
    np.testing.assert_allclose(animal.occupancy(30).table[PLACES].sum(axis=1), 30)
    np.testing.assert_allclose(animal.connectivity().matrix(), 1)
    with pytest.raises(fd.InputError, match="lifetime has no end"):
        animal.occupancy()


@pytest.mark.parametrize("mu", [0, 0.1])
def test_an_island_is_never_reached(mu):
    land = {"field": box(0, 0, 600, 350) | box(0, 400, 600, 600)}
    reached = fd.Study(habitats=land, sites=SITES).predict(D=5000, mu=mu).connectivity(release="A").matrix()
    assert reached["C"].item() == 0
    assert reached["B"].item() > 0.3


def test_activity_scales_movement_alone(study):
    slowed = study.predict(D=8000, mu=0.1, k=0.1, activity=0.25).occupancy(10).table
    np.testing.assert_allclose(slowed[PLACES], study.predict(D=2000, mu=0.1, k=0.1).occupancy(10).table[PLACES])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda animal: animal.occupancy(-1), "above 0"),
        (lambda animal: animal.occupancy("30"), "number of days"),
        (lambda animal: animal.occupancy([1, 2]), "number of days"),
        (lambda animal: animal.transitions(np.nan), "number of days"),
        (lambda animal: animal.occupancy_over_time([]), "number of days"),
        (lambda animal: animal.occupancy(release="a"), "Did you mean 'A'"),
        (lambda animal: animal.occupancy(release=(9000, 0)), "not on the map"),
        (lambda animal: animal.occupancy(release=[]), "empty"),
        (lambda animal: animal.occupancy(1).matrix(), "not site to site"),
        (lambda animal: animal.density(1, release=["A", "B"]), "one release"),
    ],
)
def test_bad_questions_are_refused(study, ask, message):
    with pytest.raises(fd.InputError, match=message):
        ask(study.predict(**MOVING))
