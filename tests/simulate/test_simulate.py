"""The two simulators, each against the other and against closed forms."""

import warnings

import numpy as np
import pandas as pd
import pytest
from shapely import box
from studies import BY_HABITAT, SITES, VALUES, small_habitats, small_records, small_study

import fem_diffusion as fd
from fem_diffusion.inference.parameter_values import resolve_given
from fem_diffusion.simulate.outcomes import Outcomes, Starts, draw
from fem_diffusion.simulate.records import occasion_numbers


def awkward_study(boundary, captures=None):
    """Uneven effort, days of low and no activity, a gap, a site by the edge, and a release that is never searched."""
    rows = [(1, "A", 1), (1, "R", 0), (2, "A", 2), (2, "B", 1), (3, "A", 1), (3, "C", 0.5), (4.5, "B", 1), (6, "C", 3)]
    rows += [(2, "E", 1), (4.5, "E", 2)]
    first = {"individual": range(6000), "time": 1, "site": ["A", "A", "R"] * 2000}
    return fd.Study(
        habitats=small_habitats(),
        sites=SITES | {"R": box(60, 300, 120, 360), "E": box(20, 160, 120, 260)},
        captures=pd.DataFrame(first) if captures is None else captures,
        searches=pd.DataFrame(rows, columns=["time", "site", "effort"]),
        activity=pd.DataFrame({"time": [1, 2, 4], "activity": [0.6, 0, 0.3]}),
        landscape={"boundary": boundary},
        mesh={"tolerance": 3},
    )


AWKWARD = BY_HABITAT | {"p": BY_HABITAT["p"] | {"R": 0.9, "E": 0.6}}


def worst_residual(study):
    """Of the segments' counts, in standard deviations from what the likelihood expects."""
    segments = pd.DataFrame(study.evaluate(AWKWARD)["segments"])
    expected = segments.groupby(["release_time", "release_site"])["count"].transform("sum") * segments.probability
    assert (expected > 5).sum() >= 15
    return np.abs((segments["count"] - expected) / np.sqrt(expected * (1 - segments.probability) + 0.5)).max()


@pytest.mark.parametrize(("boundary", "other"), [("reflecting", "absorbing"), ("absorbing", "reflecting")])
@pytest.mark.parametrize("method", ["elements", "walk"])
def test_simulated_segments_have_the_likelihoods_probabilities_and_not_the_other_boundarys(boundary, other, method):
    options = {"cell": 10} if method == "walk" else {}
    simulated = awkward_study(boundary).simulate(AWKWARD, seed=3, method=method, **options)
    assert worst_residual(simulated) < 3.5 < worst_residual(awkward_study(other, simulated.captures))
    assert (simulated.captures.query("site == 'R'").time == 1).all()


def test_the_table_of_outcomes_agrees_with_the_likelihood():
    study = small_study()
    values = resolve_given(BY_HABITAT, study._data.landscape)
    plan, solution = study._evaluator.solve(values)
    layout, rates = plan.layout, values.rates(plan.timeline)
    segments, outcomes = plan.segments, Outcomes(study._data, layout, solution.solver)
    starts, start = Starts.of(plan.places, 0, segments.release_instant, segments.release_place)
    outcome = occasion_numbers(layout.timeline, 3)[segments.instant, segments.site]
    np.testing.assert_allclose(
        outcomes.table(rates, starts)[start, outcome], solution.evaluation.probability, rtol=1e-6
    )


@pytest.fixture(scope="module")
def sexes_fit():
    captures, _ = small_records(animals=400)
    first = ~captures.individual.duplicated()
    study = small_study(animals=400, captures=captures[first | (captures.sex == "female") | (captures.index % 7 == 0)])
    with warnings.catch_warnings(action="ignore"):
        return study.fit("sexes")


def test_an_impossible_outcome_is_never_drawn():
    table = np.array([[0, 0.5, 0, 0.5], [1, 0, 0, 0], [0, 0, 0, 1.0]])
    chance = np.array([0, 0.4999, 0.5, 0.999999])
    assert draw(table, np.arange(3)[:, None], chance).tolist() == [[1, 1, 3, 3], [0] * 4, [3] * 4]


@pytest.mark.parametrize("method", ["elements", "walk"])
def test_one_closed_site_gives_cormack_jolly_seber_and_losses_on_capture(method):
    field = {"field": box(0, 0, 80, 80)}
    rows = [(i, 1, "field", i >= 500) for i in range(4000)] + [(i, 2, "field", i >= 600) for i in range(500, 900)]
    captures = pd.DataFrame(rows, columns=["individual", "time", "site", "released"])
    searches = pd.DataFrame({"time": [1, 2, 3], "site": "field", "effort": [1, 2, 1]})
    study = fd.Study(habitats=field, sites=field, captures=captures, searches=searches)
    found = study.simulate(D=50, mu=0.3, p=0.4, seed=1, method=method).captures
    second, survival = found[found.time == 2], np.exp(-0.3)
    assert len(second) == pytest.approx(3500 * survival * 0.64, abs=100)
    assert second.released.mean() == pytest.approx(0.75, abs=0.04)
    assert (found.time == 3).sum() == pytest.approx(3500 * survival**2 * (0.36 + 0.64 * 0.75) * 0.4, abs=80)
    assert found.released[found.individual.duplicated(keep="last")].all()


@pytest.mark.parametrize("method", ["elements", "walk"])
def test_a_fits_covariates_reach_the_animals(method, sexes_fit):
    """Each sex is seen again as often as it is in a study of that sex's plain values."""
    study = sexes_fit.study
    found = study.simulate(sexes_fit, design={"animals": 4000}, seed=2, method=method).captures
    counts = found[found.individual.duplicated()].sex.value_counts()
    assert counts["female"] > 2 * counts["male"]
    for sex, count in counts.items():
        alike = study.simulate(sexes_fit.values({"sex": sex}), design={"animals": 4000}, seed=3).captures
        assert count == pytest.approx((alike.individual.duplicated() & (alike.sex == sex)).sum(), abs=5 * count**0.5)


def test_a_written_simulation_is_a_study_with_the_same_design(tmp_path):
    study = small_study()
    made = study.simulate(VALUES, seed=5, out=tmp_path / "new")
    loaded = fd.Study.load(tmp_path / "new" / "study.toml")
    pd.testing.assert_frame_equal(loaded.captures, made.captures, check_dtype=False)
    pd.testing.assert_frame_equal(loaded.searches, study.searches)
    assert loaded.models == study.models
    first = [each.captures.drop_duplicates("individual").to_numpy().tolist() for each in (loaded, study)]
    assert first[0] == first[1]
    assert made.captures.equals(study.simulate(VALUES, seed=5).captures)
    assert not made.captures.equals(study.simulate(VALUES, seed=6).captures)


@pytest.mark.parametrize("method", ["elements", "walk"])
def test_the_ends_of_the_ranges(method):
    study = small_study(animals=30)
    assert len(study.simulate(VALUES | {"p": 0}, method=method).captures) == 30
    assert len(study.simulate(VALUES | {"p": 1, "mu": 0}, method=method).captures) > 60


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed is -1"),
        ({"method": "wlak"}, "Did you mean 'walk'"),
        ({"home_range": 100}, "Choose the method 'walk'"),
        ({"method": "walk", "cell": 0}, "cell is 0"),
        ({"method": "walk", "cell": 0.01}, "larger `cell`"),
        ({"method": "walk", "cell": 300}, "holds no cell"),
        ({"method": "walk", "home_range": 2}, "under three cells"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fd.InputError, match=message):
        small_study(animals=20).simulate(VALUES, **options)


def test_a_coarse_lattice_is_warned_of():
    with pytest.warns(fd.ResultWarning, match="miss the area"):
        small_study(animals=20).simulate(VALUES, method="walk", cell=60)
