"""Traps, positions, batches, drift, strips and changing ground, each against something independent."""

import line
import numpy as np
import pandas as pd
import pytest
from scipy.special import i0, i1, k0, k1
from shapely import LineString, Point, box
from studies import SITES, small_records, small_study

import fem_diffusion as fd
from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.accuracy import solve_accurately
from fem_diffusion.likelihood.choice import cheapest
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design

OPEN = {"land": box(-500, -500, 500, 500)}
HISTORIES = ["AA-B", "A--A", "B-A-", "BBB-", "A---", "-BA-"]
X = np.arange(1.0, 400, 2)
INSIDE = {"A": (X > 100) & (X < 160), "B": (X > 220) & (X < 300)}


def test_a_position_follows_a_gaussian_carried_by_the_drift():
    D, mu, p, error, drift, time = 900, 0.1, 0.4, 5, np.array([40, -25]), 2
    ends = np.array([[80, -50], [0, 0], [170, -20]])
    rows = [(i, t, *xy) for i, end in enumerate(ends) for t, xy in ((0, (0, 0)), (time, end))]
    study = fd.Study(
        habitats=OPEN,
        sites={"all": box(-200, -200, 250, 200)},
        captures=pd.DataFrame(rows, columns=["individual", "time", "x", "y"]),
        searches=pd.DataFrame({"time": [0, time], "site": "all"}),
        position_error=error,
    )
    variance = 2 * D * time + 2 * error**2
    exact = np.log(p / (2 * np.pi * variance)) - mu * time - ((ends - drift * time) ** 2).sum(axis=1) / (2 * variance)
    assert study.loglik(D=D, mu=mu, p=p, drift_x=drift[0], drift_y=drift[1]) == pytest.approx(exact.sum(), abs=0.01)


@pytest.mark.parametrize("rate", [0.5, 200.0])
def test_a_traps_catch_in_a_disc_is_that_of_the_bessel_functions(rate):
    D, mu, radius, distance = 1000.0, 0.25, 8.0, 50.0
    study = fd.Study(
        habitats=OPEN,
        sites={"trap": Point(0, 0).buffer(radius, quad_segs=16)},
        releases=pd.DataFrame({"batch": ["pink"], "time": 0, "count": 1, "x": distance, "y": 0}),
        captures=pd.DataFrame({"batch": ["pink"], "time": 80, "site": "trap", "count": 1}),
        traps=pd.DataFrame({"site": ["trap"], "start": 0, "end": 80}),
    )
    out, within = np.sqrt(mu / D), np.sqrt((mu + rate) / D)
    at_edge = k0(out * radius) + out * k1(out * radius) * i0(within * radius) / (within * i1(within * radius))
    exact = rate / (rate + mu) * k0(out * distance) / at_edge
    assert np.exp(study.loglik(D=D, mu=mu, rate=rate)) == pytest.approx(exact, rel=0.01)


def test_brief_openings_tend_to_searches():
    (_, searches), values = small_records(20, 4), {"D": 8000, "mu": 0.12, "k": 0.15}
    searched, gaps = small_study(20, 4, mesh={}).loglik(**values, p=0.4), []
    for length in (1e-1, 1e-4):
        traps = searches.rename(columns={"time": "end"}).assign(start=searches["time"] - length)
        trapped = small_study(20, 4, searches=None, traps=traps, mesh={})
        gaps.append(abs(trapped.loglik(**values, rate=-np.log(0.6) / length) - searched))
    assert gaps[1] < min(0.02, gaps[0])


def test_batches_equal_as_many_single_animals():
    searches = pd.DataFrame([(time, site) for time in (0, 1, 3) for site in SITES], columns=["time", "site"])
    caught = pd.DataFrame({"batch": "pink", "time": [1, 3, 3], "site": ["A", "A", "B"], "count": [3, 1, 2]})
    releases = pd.DataFrame({"batch": ["pink"], "time": 0, "site": "A", "count": 20})
    again = caught.loc[caught.index.repeat(caught["count"]), ["time", "site"]].assign(individual=range(6))
    first = pd.DataFrame({"individual": range(20), "time": 0, "site": "A", "released": True})
    singles = small_study(captures=pd.concat([first, again.assign(released=False)]), searches=searches, models=None)
    batches = small_study(captures=caught, releases=releases, searches=searches, models=None)
    values = {"D": 8000, "mu": 0.12, "k": 0.15, "p": 0.4}
    assert batches.loglik(**values) == pytest.approx(singles.loglik(**values), abs=1e-9)


def on_a_strip(**changes):
    """Three days of `HISTORIES` in two sections of a strip, which is 400 m long."""
    rows = [(i, t, site) for i, history in enumerate(HISTORIES) for t, site in enumerate(history) if site != "-"]
    arguments = {
        "habitats": {"land": box(0, 0, 400, 20)},
        "sites": {"A": box(100, 0, 160, 20), "B": box(220, 0, 300, 20)},
        "captures": pd.DataFrame(rows, columns=["individual", "time", "site"]),
        "searches": pd.DataFrame([(t, site) for t in range(4) for site in "AB"], columns=["time", "site"]),
        "mesh": {"tolerance": 0.02},
    }
    return fd.Study(**(arguments | changes))


def on_the_line(days):
    seen = [[None if site == "-" else site for site in history.lstrip("-")] for history in HISTORIES]
    return sum(line.history_loglik(days[4 - len(history) :], INSIDE, 0.4, history) for history in seen)


def loglik_with(study, model, links):
    """At the coefficients that give each parameter the links of a function of its covariates."""
    design = Design(study._data, model, "model")
    theta = np.concatenate(
        [
            np.array(links[name](one.cells.iloc[one.anchors]))
            for name, one in design.predictors.items()
            if len(one.anchors)
        ]
    )
    space = Space(design.landscape, study._evaluator.mesh)
    plan = Plan.of(study._data, design.layout, space.pieces)
    return solve_accurately(plan, design.rates(theta), cheapest(plan, space), study._data.numerics).loglik


def test_a_stream_equals_the_solution_on_a_line():
    study = on_a_strip(habitats={"file": {"stream": LineString([(0, 10), (400, 10)])}, "width": 20})
    exact = on_the_line([line.day(2, 2000 + 0 * X, 1 + 0 * X, 0.2)] * 3)
    assert study.loglik(D=2000, mu=0.2, p=0.4) == pytest.approx(exact, abs=0.01)


def test_a_mown_meadow_equals_the_solution_on_a_line():
    meadow, mown = box(100, 0, 160, 20), [0.0, 1.0, 0.0]
    study = on_a_strip(
        habitats={"meadow": meadow, "field": box(0, 0, 400, 20) - meadow},
        activity=pd.DataFrame({"time": range(3), "activity": 1, "mown": mown}),
        landscape={"reference": "meadow"},
    )
    exact = on_the_line([line.day(2, 2000 + 0 * X, np.where(INSIDE["A"], 1, np.exp(3 * cut - 2)), 0.2) for cut in mown])
    model = Model(D=2000, mu=0.2, k="~ habitat * mown", p=0.4)
    assert loglik_with(study, model, {"k": lambda cells: 3 * cells["mown"] - 2}) == pytest.approx(exact, abs=0.01)


def test_a_smooth_raster_equals_the_solution_on_a_line():
    x, y = np.meshgrid(np.arange(0.25, 400, 0.5), np.arange(0.25, 20, 0.5))
    canopy = {"file": np.sin(x / 40) + 1e-4 * np.sin(y), "west": 0, "north": 20, "cell": 0.5}
    links = {
        "D": lambda cells: 7.5 + 0.6 * cells["canopy"],
        "mu": lambda cells: -1.5 + cells["canopy"],
        "k": lambda cells: -1.5 * cells["canopy"],
    }
    D, mu, k = (np.exp(link({"canopy": np.sin(X / 40)})) for link in links.values())
    study, model = on_a_strip(landscape={"rasters": {"canopy": canopy}}), Model("~ canopy", "~ canopy", "~ canopy", 0.4)
    assert not study._data.landscape.rasters["canopy"].stepped
    assert loglik_with(study, model, links) == pytest.approx(on_the_line([line.day(2, D, k, mu)] * 3), abs=0.01)


def test_a_point_traps_catch_is_reported_as_rate_times_area():
    study = fd.Study(
        habitats=OPEN,
        sites={"file": {"site": ["trap"], "x": [0], "y": [0]}, "radius": 8},
        releases=pd.DataFrame({"batch": ["pink"], "time": 0, "count": 100, "x": 50, "y": 0}),
        captures=pd.DataFrame({"batch": ["pink"], "time": 9, "site": "trap", "count": 10}),
        traps=pd.DataFrame({"site": ["trap"], "start": 0, "end": 9}),
        mesh={"tolerance": 1},
    )
    fit = study.fit(D=1000, mu=0.25)
    (rate,), (catch,) = fit.estimates, fit.derived
    assert catch["parameter"] == "rate*area"
    assert [catch[key] / rate[key] for key in ("estimate", "lower")] == pytest.approx([np.pi * 8**2] * 2)
