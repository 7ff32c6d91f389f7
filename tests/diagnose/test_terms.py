"""A term is offered only if the model lacks it and the design could determine it."""

import tomllib

import pandas as pd
import pytest
from shapely import box, union_all

import fem_diffusion as fd
from fem_diffusion.diagnose.terms import TERMS, Terms
from fem_diffusion.study.data import Model

GRID = [(x, y) for x in (100, 200, 300) for y in (100, 200)]
MOVING = {"drift", "individual", "classes", "homing"}


def data_of(corners, *, days=6, traps=False, patches=True):
    sites = {str(i): box(x, y, x + 20, y + 20) for i, (x, y) in enumerate(corners)}
    meadow = union_all(list(sites.values()))
    ground = box(0, 0, 500, 500)
    visits = pd.DataFrame([(day, site) for day in range(days + 1) for site in sites], columns=["time", "site"])
    openings = visits.rename(columns={"time": "end"}).assign(start=visits.time - 1)
    return fd.Study(
        habitats={"meadow": meadow, "matrix": ground - meadow} if patches else {"ground": ground},
        sites=sites,
        captures=pd.DataFrame({"individual": list(sites), "time": 0, "site": list(sites)}),
        **({"traps": openings} if traps else {"searches": visits}),
    )._data


def offered(data, name="m", **rules):
    terms = Terms(data, name, Model(**rules))
    return {term: candidate for term in TERMS if (candidate := terms.candidate(term))}


def test_no_term_is_offered_twice():
    data = data_of(GRID)
    first = offered(data, k="~ habitat")
    assert set(first) == set(TERMS) - {"free_D"}
    for term, candidate in first.items():
        assert term not in offered(data, **vars(candidate.model))
    assert offered(data, classes=2, D="~ class")["classes_mu"].model.classes == 2


def test_a_trend_in_time_leaves_room_for_days_and_a_value_for_each_site_leaves_none_for_sites():
    data = data_of(GRID)
    assert offered(data, p="~ time")["day_p"].model.p == "~ time + (1 | time)"
    assert "day_p" not in offered(data, p="~ factor(time)")
    assert "site_p" not in offered(data, p="~ site")
    assert "site_p" not in offered(data, p=dict.fromkeys(data.landscape.sites, 0.5))


@pytest.mark.parametrize(
    ("corners", "free"),
    [
        (GRID, {"drift_x", "drift_y"}),
        ([(x, 50) for x in (50, 150, 250)], {"drift_x"}),
        ([(50 + y / 5, y) for y in (50, 150, 250)], {"drift_y"}),
    ],
)
def test_sites_in_a_line_determine_one_drift(corners, free):
    data = data_of(corners)
    candidate = offered(data)["drift"]
    assert set(tomllib.loads(candidate.lines)["models"]["m_drift"]) == free
    assert "drift" not in offered(data, **vars(candidate.model))


def test_what_the_design_cannot_determine_is_not_offered():
    assert set(offered(data_of(GRID[:1]))) == {"classes_mu", "day_p"}
    assert not {"homing", "day_p", "classes_mu"} & set(offered(data_of(GRID, days=1)))
    assert offered(data_of(GRID[:3]))["site_p"].model.p == "~ site"


def test_traps_take_their_terms_in_the_rate_and_have_a_k_only_as_patches():
    found = offered(data_of(GRID, traps=True, patches=False))
    assert set(found) == MOVING | {"classes_mu", "site_p", "day_p"}
    assert (found["site_p"].model.rate, found["site_p"].model.p) == ("~ (1 | site)", "~ 1")
    assert "site_k" in offered(data_of(GRID, traps=True))


def test_a_term_says_what_it_frees_and_another_term_only_frees_it():
    found = offered(data_of(GRID), D={"meadow": 10.0, "matrix": 50.0})
    assert (found["individual"].model.D, found["individual"].frees) == ("~ habitat + (1 | individual)", ("D",))
    assert found["free_D"].model.D == "~ habitat" and found["homing"].frees == ()


def test_a_users_text_stays_text_in_the_lines():
    name = 'a"]\n[data]\ncaptures = "other.csv'
    tables = tomllib.loads(offered(data_of(GRID), name)["homing"].lines)
    assert tables == {"models": {f"{name}_homing": {"homing": "~ 1"}}}
