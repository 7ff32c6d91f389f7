"""Abundance, against closed forms. `benchmarks/abundance.py` tries it on populations of known size."""

import json

import numpy as np
import pandas as pd
import pytest
from shapely import box
from studies import small_records, small_study

import fem_diffusion as fd
from fem_diffusion.abundance import counting, exposure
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


def test_a_small_round_after_marking_has_stopped_is_left_out_too():
    rows = [(i, 1 + i % 2, "S") for i in range(200)] + [(i, 3, "S") for i in range(25)] + [(0, 4, "S"), (40, 4, "S")]
    found = closed(rows, searches="all").fit(D=100, mu=0.1, p=0.2).abundance()
    assert [row["time"] for row in found.present] == [1, 2]
    assert "all of the 27 animals" in found.warnings[0]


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
    outputs += ["--by", "sex", "--area", "12", "--draw-on-map", str(tmp_path / "sites.png")]
    assert main(["abundance", str(tmp_path / "fit.h5"), "--json", "--quiet", *outputs]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["total"] == pytest.approx(small_fit.abundance(by="sex").total)
    assert all(row["caught"] <= row["lower"] <= row["estimate"] <= row["upper"] for row in found["present"])
    assert len(pd.read_csv(tmp_path / "rounds.csv")) == len(found["present"])


def test_mortality_that_follows_the_day_over_gaps_between_rounds():
    rows = [(i, (1, 4, 6)[i % 3], "S") for i in range(90)] + [(i, 4, "S") for i in range(0, 36, 3)]
    rows += [(i, 6, "S") for i in range(1, 19, 3)]
    fit = closed(rows, searches="all").fit(D=100, mu="~ time", p=0.5)
    intercept, slope = (row["estimate"] for row in fit.coefficients)
    mu = np.exp(intercept + slope * np.arange(1, 6))
    alive = np.exp([-mu[:3].sum(), -mu[3:].sum()])
    assert fit.abundance().total["estimate"] == pytest.approx(60 + (60 - 30 * alive).sum(), rel=1e-4)


@pytest.mark.parametrize("way", ["even", "swept"])
def test_recruits_are_schwarz_and_arnasons_gross_births(way, monkeypatch):
    monkeypatch.setattr(exposure._Sweeps, "_stays_even", lambda _: way == "even")
    rows = [(i, 1, "west", "fm"[i % 4 == 0]) for i in range(20)] + [
        (i, 3, "west", "fm"[i % 4 == 0]) for i in range(16, 56)
    ]
    fit = closed(rows, {"west": HALVES["west"]}, searches="all").fit(D=300, mu=0.2, p=0.5)
    found = fit.abundance(area="all", by="sex")
    births = (160 - 80 * np.exp(-0.4)) * 0.4 / -np.expm1(-0.4)
    assert estimates(found.density) == pytest.approx([80, 160])
    assert estimates(found.recruitment) == pytest.approx([80, births], rel=1e-4)
    assert found.area["estimate"] == pytest.approx(80 + births, rel=1e-4)
    assert estimates(found.area["groups"]) == pytest.approx(np.array([0.75, 0.25]) * (80 + births), rel=1e-4)
    assert estimates(found.present_by_group) == pytest.approx([30, 60, 10, 20])
    assert found.sites[0]["per_hectare"]["estimate"] == pytest.approx(120)
    for area in (0.25, box(25, 0, 75, 50)):
        assert fit.abundance(area=area).area["estimate"] == pytest.approx((80 + births) / 4, rel=1e-4)


def test_recruits_that_leave_their_habitat_are_counted():
    """They mix at once into ground of twice the area, so half as many are seen as emerged."""
    rows = [(i, 1, "S") for i in range(10)] + [(i, 2, "S") for i in range(8, 38)]
    captures = pd.DataFrame(rows, columns=["individual", "time", "site"])
    study = fd.Study(habitats=HALVES, sites={"S": HALVES["west"]}, captures=captures, searches="all")
    assert study.fit(D=1e7, mu=0.0, p=0.5).abundance().area["estimate"] == pytest.approx(120, rel=0.001)


def test_animals_that_fly_home_are_less_often_there_for_the_last_time():
    """Well mixed but for flights home, which are so frequent that every animal stays in its own site."""
    rows = [(i, 1 + i % 2, "west") for i in range(40)] + [(i, 2, "west") for i in range(0, 20, 2)]
    study = closed(rows, {"west": HALVES["west"]}, searches="all")
    roaming, homing = (study.fit(D=5000, mu=0.0, p=0.5, homing=rate).abundance().total for rate in (0, 1e5))
    assert roaming["estimate"] == pytest.approx(40 + 20 + 20 / 2, rel=0.01)
    assert homing["estimate"] == pytest.approx(40 + 20, rel=0.01)


def test_traps_with_homing_are_refused_by_name():
    rows = [(i, 1, "west") for i in range(20)] + [(i, 2, "west") for i in range(8)]
    traps = pd.DataFrame({"site": "west", "start": [0, 1], "end": [1, 2]})
    with pytest.raises(fd.InputError, match=r"traps with homing.*secr"):
        closed(rows, {"west": HALVES["west"]}, traps=traps).fit(D=500, mu=0.1, rate=0.6, homing=1).abundance()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"area": -3}, "hectares above 0"),
        ({"area": "medow"}, "Did you mean 'meadow'"),
        ({"area": "wood"}, "holds none"),
        ({"area": box(0, 0, 2000, 700)}, "65% of the area lies off"),
        ({"by": "sx"}, "Did you mean 'sex'"),
    ],
)
def test_a_bad_area_or_covariate_is_refused(small_fit, keys, message):
    with pytest.raises(fd.InputError, match=message):
        small_fit.abundance(**keys)
