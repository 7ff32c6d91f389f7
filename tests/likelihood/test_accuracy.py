"""The log-likelihood is within the tolerance, or a warning says that it is not."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from shapely import box
from studies import BY_HABITAT, VALUES, small_study

import fem_diffusion as fd
from fem_diffusion import examples
from fem_diffusion.inference.parameter_values import lay_out, resolve_given
from fem_diffusion.likelihood.accuracy import check, solve_accurately, warnings_of
from fem_diffusion.likelihood.choice import cheapest, solver_at
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Resolution


@pytest.mark.parametrize("case", ["meadows", "beetles", "sorila"])
def test_the_reference_likelihoods(request, case):
    folder = request.getfixturevalue("shared") / "cases" / case if case == "sorila" else examples.folder(case)
    expected = json.loads((folder / "expected.json").read_text())
    found = fd.Study.load(folder / "study.toml").evaluate(folder / "values.json")
    assert found["warnings"] == []
    assert found["loglik"] == pytest.approx(expected["loglik"], abs=0.1)

    def by_key(rows):
        return {
            (r["release_time"], r["release_site"], r["time"], r["site"], r["count"]): r["probability"] for r in rows
        }

    ours, theirs = by_key(found["segments"]), by_key(expected["segments"])
    assert ours.keys() == theirs.keys()
    assert max(abs(ours[key] / chance - 1) for key, chance in theirs.items() if chance > 1e-6) < 0.03


@pytest.mark.parametrize("case", ["pitfalls", "positions", "windy"])
def test_the_reference_likelihoods_of_the_field_designs(case):
    folder = examples.folder(case)
    expected = json.loads((folder / "expected.json").read_text())
    found = fd.Study.example(case).evaluate(folder / "values.json")
    assert found["warnings"] == []
    assert found["loglik"] == pytest.approx(expected["loglik"], abs=0.1)
    ours, theirs = ({row["individual"]: row["loglik"] for row in one["individuals"]} for one in (found, expected))
    assert ours == pytest.approx(theirs, abs=0.05)
    assert sum(ours.values()) == pytest.approx(found["loglik"], abs=1e-8)


def test_the_reference_likelihood_with_homing(cases):
    expected = json.loads((cases / "homers" / "expected.json").read_text())
    found = fd.Study.load(cases / "homers" / "study.toml").evaluate(cases / "homers" / "values.json")
    assert found["loglik"] == pytest.approx(expected["loglik"], abs=0.1)
    ours, theirs = ({row["individual"]: row["loglik"] for row in one["individuals"]} for one in (found, expected))
    assert ours == pytest.approx(theirs, abs=0.05)


def test_homing_on_columns_gives_the_reference(cases):
    folder = cases / "homers"
    expected = json.loads((folder / "expected.json").read_text())
    study = fd.Study.load(folder / "study.toml")
    plan, rates, space = laid_out(study, folder / "values.json")
    solution = solve_accurately(plan, rates, solver_at(space, Resolution(None)), study._data.numerics)
    assert solution.loglik == pytest.approx(expected["loglik"], abs=0.1)
    by_animal = dict(zip(study._data.records.individuals.index, solution.logs @ plan.segments.animals, strict=True))
    assert by_animal == pytest.approx({row["individual"]: row["loglik"] for row in expected["individuals"]}, abs=0.05)


def laid_out(study, values):
    layout, rates = lay_out(study._data, resolve_given(values, study._data.landscape))
    space = study._evaluator.space
    return Plan.of(study._data, layout, space.pieces), rates, space


@pytest.mark.parametrize(
    ("stopped", "mesh", "options"),
    [
        ("accurate", {"tolerance": 0.2}, {}),
        ("budget", {}, {"budget": 2e9}),
        ("fixed_mesh", {"refine": False}, {}),
        ("max_triangles", {"max_triangles": 400}, {}),
    ],
)
def test_refinement_says_why_it_stopped(stopped, mesh, options):
    study = small_study(40, mesh={"tolerance": 1e-4} | mesh)
    plan, rates, space = laid_out(study, BY_HABITAT)
    solution = solve_accurately(plan, rates, cheapest(plan, space), study._data.numerics, **options)
    assert solution.stopped == stopped
    assert bool(warnings_of(plan, solution, study._data.numerics)) == (stopped != "accurate")
    assert solution.spent < 2 * options.get("budget", np.inf)


def test_segments_that_hardly_any_animal_has_do_not_drive_the_mesh():
    study = small_study(40)
    plan, rates, space = laid_out(study, VALUES | {"D": 100.0})
    solver = solver_at(space, Resolution(None, 1))
    segments = plan.segments
    moves = (segments.place >= 0) & (segments.place != segments.release_place)
    rare = Plan(replace(segments, count=np.where(moves, 1e-30, segments.count)), plan.layout)
    stayers = Plan(segments.chosen(np.flatnonzero(~moves), segments.group[~moves]), plan.layout)
    whole, weighed, expected = (check(one, rates, solver, 0.1) for one in (plan, rare, stayers))
    assert whole.accuracy.loglik > 2 * expected.accuracy.loglik
    assert weighed.accuracy.excess(0.1) == pytest.approx(expected.accuracy.excess(0.1), rel=1e-3)
    assert not len(weighed.unresolved)


@pytest.mark.parametrize("seed", range(3))
def test_any_order_of_calls_gives_the_same_values(seed):
    rng = np.random.default_rng(seed)
    calls = [
        {
            name: value * np.exp(rng.uniform(-spread, spread) * (0.3 if name == "p" else 1))
            for name, value in VALUES.items()
        }
        for spread in (0, 0.02, 0.1, 0.3, 0.6)
    ]
    calls += [calls[1] | {"D": calls[1]["D"] * 1.01}, BY_HABITAT]
    first, second = small_study(60, mesh={}), small_study(60, mesh={})
    expected = [first.loglik(values) for values in calls]
    for i in rng.permutation(2 * len(calls)) % len(calls):
        assert (second.loglik(calls[i]) if i % 2 else second.evaluate(calls[i])["loglik"]) == expected[i]


@pytest.fixture(scope="module")
def fine():
    return small_study(mesh={"tolerance": 0.004})


@pytest.mark.parametrize("order", [1, 2])
def test_the_estimated_error_covers_the_true_one(fine, order):
    found = small_study(mesh={"order": order, "tolerance": 0.2}).evaluate(BY_HABITAT)
    assert abs(found["loglik"] - fine.loglik(BY_HABITAT)) <= found["accuracy"]["loglik"] <= 0.2


def test_a_large_study_is_corrected_for_the_error_that_its_many_segments_share(tmp_path):
    study = small_study(animals=6000, mesh={})
    exact = study.with_mesh(tolerance=0.01).fit()
    study.fit().save(tmp_path / "fit.h5")
    fit = fd.Fit.load(tmp_path / "fit.h5")
    assert fit._result.correction.any()
    assert abs(fit.loglik - exact.loglik) <= fit.accuracy["loglik"] <= 0.1
    assert fit.segments["count"] @ np.log(fit.segments["probability"]) == pytest.approx(fit.loglik)
    for ours, theirs in zip(fit.profile(["k"]).estimates, exact.profile(["k"]).estimates, strict=True):
        assert (ours["lower"], ours["upper"]) == pytest.approx((theirs["lower"], theirs["upper"]), rel=3e-3)


def test_values_near_a_checked_one_stay_within_the_tolerance(fine):
    study, rng = small_study(mesh={"tolerance": 0.1}), np.random.default_rng(0)
    for spread in (0, 0.05, 0.2, 0.4, 0.7, 1.2):
        values = {name: value * np.exp(rng.uniform(-spread, spread) * (name != "p")) for name, value in VALUES.items()}
        assert study.loglik(values) == pytest.approx(fine.evaluate(values)["loglik"], abs=0.1)
    assert study.loglik(VALUES) == study.loglik(**VALUES)


@pytest.mark.parametrize(
    ("mesh", "mend"), [({"refine": False}, "mesh.refine"), ({"max_triangles": 400}, "max_triangles")]
)
def test_a_mesh_that_is_too_coarse_earns_a_warning(mesh, mend):
    with pytest.warns(fd.ResultWarning, match=f"does not reach the accuracy.*{mend}"):
        small_study(mesh=mesh | {"tolerance": 0.001}).loglik(BY_HABITAT)


def test_an_impossible_move_is_named_and_the_likelihood_still_slopes_towards_it():
    study = fd.Study(
        habitats={"field": box(0, 0, 3000, 200)},
        sites={"A": box(50, 50, 150, 150), "B": box(2850, 50, 2950, 150)},
        captures=pd.DataFrame({"individual": "flyer", "time": [0, 1], "site": ["A", "B"]}),
        searches="all",
        mesh={"max_triangles": 3000},
    )
    with pytest.warns(fd.ResultWarning, match="too improbable to resolve.*animal flyer"):
        slow, faster = (study.loglik(D=D, mu=0.1, p=0.5) for D in (2000, 4000))
    assert -np.inf < slow < faster


def test_a_saved_mesh_gives_the_same_number_and_fits_no_other_map(tmp_path):
    study, path = small_study(), tmp_path / "mesh.h5"
    study.save_mesh(path, at=BY_HABITAT)
    assert study.with_mesh(file=str(path)).loglik(BY_HABITAT) == pytest.approx(study.loglik(BY_HABITAT), abs=1e-8)
    other = small_study(habitats={"meadow": box(0, 0, 700, 700)}, landscape={}, models={"A": {}})
    with pytest.raises(fd.InputError, match="this study's own map"):
        other.with_mesh(file=str(path)).loglik(VALUES)


def test_a_fit_does_not_begin_again_a_refinement_that_gave_up(monkeypatch):
    refinements = []
    monkeypatch.setattr("fem_diffusion.fem.adapt.reduce_error", lambda mesh, *_, **__: refinements.append(1) or mesh)
    with pytest.warns(fd.ResultWarning, match="does not reach the accuracy"):
        assert small_study(mesh={"tolerance": 1e-4}).fit().converged
    assert len(refinements) == 1
