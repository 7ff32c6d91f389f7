"""Abundance, against closed forms. `benchmarks/abundance.py` tries it on populations of known size."""

import json

import numpy as np
import pandas as pd
import pytest
from shapely import box
from studies import small_records, small_study

import fem_diffusion as fd
from fem_diffusion.abundance import counting
from fem_diffusion.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
SQUARE = box(0, 0, 100, 100)
HALVES = {"west": box(0, 0, 50, 100), "east": box(50, 0, 100, 100)}


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr(counting, "DRAWS", 100)


def closed(rows, sites=None, **arguments):
    """A study on one square of habitat, from rows of animal, time and site."""
    captures = pd.DataFrame(rows, columns=["individual", "time", "site", "sex"][: len(rows[0])])
    return fd.Study(habitats={"all": SQUARE}, sites=sites or {"S": SQUARE}, captures=captures, **arguments)


def estimates(rows):
    return np.array([row["estimate"] for row in rows])


def test_dippers_are_each_years_catch_over_p(shared):
    study = fd.Study.load(shared / "cases" / "dipper")
    found, p, survival = study.fit().abundance(), 0.902584, 0.560243
    caught = study.captures.groupby("time").size().to_numpy()
    assert estimates(found.present) == pytest.approx(caught / p, rel=1e-4)
    new = study.captures.drop_duplicates("individual").groupby("time").size().to_numpy()
    entries = new[1:] / p - survival * new[:-1] * (1 - p) / p  # Schwarz and Arnason's
    assert found.total["estimate"] == pytest.approx(new[0] / p + entries.sum(), rel=1e-4)


def test_unmarked_catches_count_and_the_animals_stay_in_the_population():
    rows = [(i, 1 + i % 2, "S") for i in range(40)] + [(i, 2, "S") for i in range(0, 20, 2)]
    encounters = pd.DataFrame({"time": [1], "site": ["S"], "count": [6]})
    found = closed(rows, searches="all", encounters=encounters).fit(D=100, mu=0.2, p=0.4).abundance()
    assert estimates(found.present) == pytest.approx([26 / 0.4, 30 / 0.4])
    assert found.total["estimate"] == pytest.approx(40 + (26 / 0.4 - 20) * -np.expm1(-0.2) + 20 / 0.4 - 20, rel=1e-4)


def test_a_sure_catch_leaves_no_doubt():
    rows = [(i, 1 + i % 2, "S") for i in range(40)] + [(0, 2, "S")]
    found = closed(rows, searches="all").fit(D=100, mu=0.2, p=1.0).abundance()
    assert found.total == pytest.approx({"estimate": 40, "lower": 40, "upper": 40})


def test_a_site_that_is_not_searched_is_filled_in_and_no_animal_is_counted_twice():
    """80 animals mix fast and never die. Half of those in a searched half are caught."""
    rows = [(i, 1, "west" if i < 20 else "east") for i in range(40)] + [(i, 2, "west") for i in range(30, 50)]
    searches = pd.DataFrame({"time": [1, 1, 2], "site": ["west", "east", "west"]})
    found = closed(rows, HALVES, searches=searches).fit(D=1e6, mu=0.0, p=0.5).abundance()
    assert estimates(found.present) == pytest.approx([80, 80], rel=1e-3)
    assert found.total["estimate"] == pytest.approx(80, rel=1e-3)


def test_a_trap_in_a_well_mixed_square_gives_the_density():
    rows = [(i, 1 + i % 2, "west") for i in range(40)] + [(i, 2, "west") for i in range(0, 8, 2)]
    traps = pd.DataFrame({"site": "west", "start": [0, 1], "end": [1, 2]})
    found = closed(rows, {"west": HALVES["west"]}, traps=traps).fit(D=1e6, mu=0.0, rate=0.6).abundance()
    chance = -np.expm1(-0.6 / 2)  # the square is a hectare
    assert found.catch_to_density["estimate"] == pytest.approx(1 / chance, rel=1e-3)
    assert estimates(found.density) == pytest.approx(np.array([20, 24]) / chance, rel=1e-3)
    assert found.total["estimate"] == pytest.approx(24 / chance, rel=0.01)


def test_each_kind_of_animal_has_its_own_chance_of_capture():
    rows = [(i, 1 + i % 2, "S", "f" if i < 40 else "m") for i in range(80)]
    rows += [(i, 2, "S", "f" if i < 40 else "m") for i in (*range(0, 20, 2), *range(40, 50, 2))]
    found = closed(rows, searches="all").fit(D=100, mu=0.0, p="~ sex").abundance()
    assert [row["where"] for row in found.groups] == [{"sex": "f"}, {"sex": "m"}]
    assert estimates(found.groups) == pytest.approx([20 + 20 / 0.5, 20 + 20 / 0.25], rel=0.01)


def test_unseen_classes_give_the_seasons_mean_and_a_warning_on_the_total():
    rng = np.random.default_rng(0)
    seen = rng.random((1000, 10)) < np.repeat([0.12, 0.6], 500)[:, None]
    rows = [(animal, day, "S") for animal, day in np.argwhere(seen).tolist()]
    found = closed(rows, searches="all").fit(D=100, mu=0.0, p="~ class", classes=2, starts=2).abundance()
    assert estimates(found.present).mean() == pytest.approx(1000, rel=0.08)
    assert any("the total are too low" in warning for warning in found.warnings)


def test_a_last_round_of_recaptures_alone_is_left_out():
    rows = [(i, 1 + i % 2, "S") for i in range(200)] + [(i, 3, "S") for i in range(25)]
    found = closed(rows, searches="all").fit(D=100, mu=0.1, p=0.2).abundance()
    assert [row["time"] for row in found.present] == [1, 2]
    assert "not recorded" in found.warnings[0]
    stated = closed(rows, searches="all", encounters=pd.DataFrame({"time": [3], "site": ["S"], "count": [75]}))
    assert len(stated.fit(D=100, mu=0.1, p=0.2).abundance().present) == 3


def test_a_first_round_with_a_p_of_its_own_borrows_one_and_says_so():
    searches = small_records(60, 4)[1]
    found = small_study(60, 4, searches=searches.assign(day=searches["time"].map("d{}".format)))
    found = found.fit(D=8000, k=0.15, mu=0.1, p="~ day").abundance()
    assert len(found.present) == 4
    assert any("first round" in warning for warning in found.warnings)


def test_what_the_fit_does_not_determine_has_no_interval():
    rows = [(i, 1 + i % 2, "S") for i in range(40)] + [(i, 2, "S") for i in range(0, 20, 2)]
    found = closed(rows, searches="all").fit(D=100).abundance()  # only survival times p is known
    assert found.present[1]["upper"] is None
    assert "not_determined" in found.to_dict()["warning_kinds"]


def test_batches_are_refused_by_name():
    study = fd.Study(
        habitats={"all": SQUARE},
        sites=HALVES,
        releases=pd.DataFrame({"batch": ["a"], "time": [0], "site": ["west"], "count": [50]}),
        captures=pd.DataFrame({"batch": ["a"], "time": [1], "site": ["east"], "count": [5]}),
        searches=pd.DataFrame({"time": [1], "site": ["east"]}),
    )
    with pytest.raises(fd.InputError, match="released by hand"):
        study.fit(D=1000, mu=0.1).abundance()


def test_the_command(small_fit, tmp_path, capsys):
    small_fit.save(tmp_path / "fit.h5")
    outputs = ["--out", str(tmp_path / "rounds.csv"), "--plot", str(tmp_path / "season.png")]
    assert main(["abundance", str(tmp_path / "fit.h5"), "--json", "--quiet", *outputs]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["total"] == pytest.approx(small_fit.abundance().total)
    assert all(row["caught"] <= row["lower"] <= row["estimate"] <= row["upper"] for row in found["present"])
    assert len(pd.read_csv(tmp_path / "rounds.csv")) == len(found["present"])
