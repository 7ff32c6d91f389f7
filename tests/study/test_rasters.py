"""Rasters in the formulas, against polygons, closed forms and differences. All records are simulated."""

from dataclasses import replace

import numpy as np
import pytest
from shapely import box
from studies import SITES, small_records

import fem_diffusion as fd
from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.choice import solver_at
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.raster_errors import raster_warnings
from fem_diffusion.likelihood.solver import Resolution
from fem_diffusion.mesh.refine import bisect
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design

X, Y = np.meshgrid(np.arange(2.5, 700, 5), np.arange(697.5, 0, -5))
SMOOTH = np.sin(X / 170) * np.cos(Y / 230)
STEPS = (X > 250) + 2.0 * (Y > 450)
LAND = {"land": box(0, 0, 700, 700)}


def study_on(habitats=LAND, *, positions=False, landscape=None, captures=None, **rasters):
    usual, searches = small_records(60, 5)
    captures = usual if captures is None else captures
    layers = {name: {"file": values, "west": 0, "north": 700, "cell": 5} for name, values in rasters.items()}
    extra = {}
    if positions:
        corners, rng = np.array([SITES[site].bounds for site in captures["site"]]), np.random.default_rng(0)
        captures[["x", "y"]] = rng.uniform(corners[:, :2], corners[:, 2:])
        extra = {"data": {"position_error": 4}}
    landscape = {"rasters": layers, **(landscape or {})}
    tables = {"captures": captures, "searches": searches}
    return fd.Study(habitats=habitats, sites=SITES, **tables, landscape=landscape, mesh={"tolerance": 0.5}, **extra)


def likelihood(study, model, modes=None):
    design = Design(study._data, model, "model")
    space = Space(design.landscape, study._evaluator.mesh)
    plan, solver = Plan.of(study._data, design.layout, space.pieces), solver_at(space, Resolution(modes, 1))
    return design, lambda theta, **options: evaluate(plan, solver, design.rates(theta), **options)


def test_a_stepped_raster_equals_polygons():
    quarters = [box(0, 0, 250, 450), box(250, 0, 700, 450), box(0, 450, 250, 700), box(250, 450, 700, 700)]
    covariates = {"covariates": {"canopy": {str(i): i for i in range(4)}}, "reference": "2"}
    habitats = {str(i): shape for i, shape in enumerate(quarters)}
    first = small_records(600, 5)[0].drop_duplicates("individual")
    truth = {"D": 8000, "mu": 0.2, "k": {str(i): 1.5**i for i in range(4)}, "p": 0.4}
    captures = study_on(habitats, captures=first).simulate(truth, seed=1)._data.records.captures
    rules = {"D": "~ canopy", "k": "~ canopy", "mu": 0.2, "p": 0.4}
    polygons = study_on(habitats, landscape=covariates, captures=captures).fit(**rules)
    raster = study_on(canopy=STEPS, captures=captures).fit(**rules)
    assert raster.loglik == pytest.approx(polygons.loglik, abs=0.01)
    for ours, theirs in zip(raster.estimates, polygons.estimates, strict=True):
        assert ours["where"] == theirs["where"]
        assert ours["estimate"] == pytest.approx(theirs["estimate"], rel=0.01)
    ours, theirs = (fit.predict().occupancy(3).table["other"] for fit in (raster, polygons))
    assert ours.tolist() == pytest.approx(theirs.tolist(), rel=0.01)


def test_the_pieces_hold_the_rasters_exact_integral_on_any_mesh():
    noise = np.random.default_rng(1).random(X.shape)
    study = study_on(canopy=noise, height=SMOOTH)
    landscape, mesh = Design(study._data, Model(D="~ canopy + height"), "model").landscape, study._evaluator.mesh
    coarse, fine = (Space(landscape, one).pieces for one in (mesh, bisect(mesh, mesh.site >= 0)[0]))
    assert fine.area == pytest.approx(coarse.area, rel=1e-6, abs=1e-6)
    product = (landscape.classes["canopy"] * landscape.classes["height"]).to_numpy()[coarse.habitat] * coarse.area
    in_a = (X > 200) & (X < 300) & (Y > 200) & (Y < 300)
    assert product[coarse.site == 0].sum() == pytest.approx(25 * (noise * SMOOTH)[in_a].sum(), rel=1e-4)


@pytest.mark.parametrize(("modes", "drift", "positions"), [(4, 0.0, False), (None, "~ canopy", True)])
def test_gradients_against_differences(modes, drift, positions):
    model = Model(D="~ canopy + zone", mu="~ canopy", k="~ canopy * zone", drift_x=drift)
    design, value = likelihood(study_on(canopy=SMOOTH, zone=STEPS, positions=positions), model, modes)
    rng = np.random.default_rng(2)
    theta = design.constant(D=8.5, mu=-2) + 0.2 * rng.standard_normal(design.size)
    step = 1e-5 * rng.standard_normal(design.size)
    change = (value(theta + step).loglik - value(theta - step).loglik) / 2
    assert design.pull(value(theta, gradient=True).gradient) @ step == pytest.approx(change, rel=1e-4)


def test_both_solvers_agree_on_a_smooth_raster():
    study, model = study_on(canopy=SMOOTH), Model(D="~ canopy", k="~ canopy")
    theta = np.array([8.0, 9.0, -2.0, 1.0, 0.0])
    sites, columns = (likelihood(study, model, modes)[1](theta).logs for modes in (10, None))
    assert sites == pytest.approx(columns, abs=2e-3)


def test_a_raster_with_no_effect_changes_nothing_for_positions():
    study = study_on(canopy=SMOOTH, zone=STEPS, positions=True)
    logs = []
    for model in (Model(), Model(k="~ canopy + zone")):
        design, value = likelihood(study, model)
        logs.append(value(design.constant(D=8.5, mu=-2)).logs)
    assert logs[1] == pytest.approx(logs[0], abs=0.01)


def test_what_cannot_work_is_refused_by_name():
    study = study_on(canopy=SMOOTH)
    with pytest.raises(fd.InputError, match=r"factor\(canopy\)"):
        study.fit(D="~ factor(canopy)")
    with pytest.raises(fd.InputError, match="'canopy' describes the habitat"):
        study.fit(p="~ canopy")
    bare = replace(study._data, landscape=replace(study._data.landscape, rasters={}))
    with pytest.raises(fd.InputError, match="which this map lacks"):
        Design(study._data, Model(D="~ canopy"), "model").landscape_of(bare)


@pytest.fixture(scope="module")
def smooth_fit():
    return study_on(canopy=SMOOTH).fit(D=8000, mu=0.2, k="~ canopy", p=0.4)


def test_a_density_settles_in_proportion_to_a_smooth_k(smooth_fit):
    slope, points = smooth_fit.coefficients[0]["estimate"], np.array([(102.5, 52.5), (252.5, 252.5), (602.5, 452.5)])
    closed = smooth_fit.predict().scenario(mu={"land": 0}).after
    exact = np.exp(slope * np.sin(points[:, 0] / 170) * np.cos(points[:, 1] / 230)) / (
        25 * np.exp(slope * SMOOTH).sum()
    )
    assert abs(slope) > 0.3
    assert closed.density(500, release="A").at(points).iloc[:, 0].tolist() == pytest.approx(exact, rel=0.01)


def test_a_fit_with_a_raster_is_reported_and_saved(smooth_fit, tmp_path):
    assert [row["where"]["canopy"] for row in smooth_fit.estimates] == pytest.approx(
        [SMOOTH.min(), SMOOTH.max()], abs=1e-5
    )
    assert "where canopy is" in str(smooth_fit)
    smooth_fit.save(tmp_path / "fit.h5")
    assert study_on(canopy=SMOOTH).loglik(tmp_path / "fit.h5") == pytest.approx(smooth_fit.loglik, abs=0.01)
    top = smooth_fit.estimates[-1]
    assert smooth_fit.values(top["where"])["k"]["land"] == pytest.approx(top["estimate"])
    with pytest.raises(fd.InputError, match="raster 'canopy'"):
        smooth_fit.values()
    fates = smooth_fit.predict().deaths(release="A").table
    assert fates["fate"].tolist() == ["natal", "other", "dispersing"]
    assert fates["probability"].sum() == pytest.approx(1)


@pytest.mark.parametrize(("slope", "stripes", "words"), [(1, 0, []), (6, 0, ["steeply"]), (1, 1, ["stripes"])])
def test_what_the_mesh_cannot_measure_is_warned_of(slope, stripes, words):
    study = study_on(canopy=0.01 * SMOOTH + (X // 5 % 2) if stripes else SMOOTH)
    design = Design(study._data, Model(D="~ canopy", mu=0.2, p=0.4), "model")
    theta = slope * design.predictors["D"].cells["canopy"].to_numpy()[design.predictors["D"].anchors]
    found = raster_warnings(Space(design.landscape, study._evaluator.mesh), design.rates(theta), 0.1)
    assert all(any(word in text for text in found) for word in words)
    assert bool(found) == bool(words)
