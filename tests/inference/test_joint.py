"""Joint studies, against the sum of their parts."""

import json

import numpy as np
import pandas as pd
import pytest
from shapely.affinity import translate
from studies import BY_HABITAT, SITES, VALUES, small_habitats, small_records, small_study

import fem_diffusion as fd
from fem_diffusion.cli import main
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.results.joint_parts import narrowing, part_fit

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
LOOSE = {"tolerance": 0.5}
MODELS = {"shared": {"D": 8000, "k": "~ cover"}, "apart": {"D": 8000, "k": "~ cover", "p": "~ part"}}


def elsewhere(**changes):
    """Another landscape, far off, without the wood, and with dates and days of low activity."""
    habitats, (captures, searches) = small_habitats(), small_records(90, 6, seed=2)
    habitats["field"] |= habitats.pop("wood")

    def dated(table):
        return table.assign(time=pd.Timestamp("2021-06-01") + pd.to_timedelta(table["time"], unit="D"))

    arguments = {
        "habitats": {name: translate(shape, 4e5, 6.7e6) for name, shape in habitats.items()},
        "sites": {name: translate(shape, 4e5, 6.7e6) for name, shape in SITES.items()},
        "captures": dated(captures),
        "searches": dated(searches),
        "activity": dated(pd.DataFrame({"time": [2, 3, 6], "activity": [0.5, 0.2, 0.1]})),
        "landscape": {"covariates": {"cover": {"meadow": "patch", "field": "matrix"}}},
    }
    return small_study(**(arguments | changes))


def trapped():
    """Traps, inside an absorbing boundary. The first opening begins before any animal is marked."""
    captures, searches = small_records(60, 4, seed=3)
    traps = pd.DataFrame({"site": searches["site"], "start": searches["time"] - 0.5, "end": searches["time"]})
    landscape = {
        "boundary": "absorbing",
        "covariates": {"cover": {"meadow": "patch", "field": "matrix", "wood": "matrix"}},
    }
    return small_study(captures=captures, searches=None, traps=traps, landscape=landscape)


@pytest.fixture(scope="module")
def joint():
    parts = {"north": {"file": small_study(), "year": 2019}, "south": {"file": elsewhere(), "year": 2021}}
    return fd.Study.joint(parts, models=MODELS, mesh=LOOSE)


@pytest.fixture(scope="module")
def fit(joint):
    return joint.fit("apart")


def test_two_copies_give_twice_the_log_likelihood(small_fit):
    study = small_study()
    twice = fd.Study.joint({"a": study, "b": study}, models=study.models, mesh=LOOSE)
    assert twice.loglik(**VALUES) == pytest.approx(2 * study.loglik(**VALUES), abs=1e-9)
    both = twice.fit()
    assert both.loglik == pytest.approx(2 * small_fit.loglik, abs=0.1)
    for one, two in zip(small_fit.coefficients, both.coefficients, strict=True):
        assert (two["estimate"], two["se"]) == pytest.approx((one["estimate"], one["se"] / np.sqrt(2)), rel=0.03)


def test_values_by_habitat_and_site_reach_the_right_part(joint):
    south = {name: {key: x for key, x in table.items() if key != "wood"} for name, table in BY_HABITAT.items()}
    expected = small_study().loglik(BY_HABITAT) + elsewhere().loglik(south | {"p": south["p"] | {"A": 0.2}})
    assert joint.loglik(BY_HABITAT | {"p": BY_HABITAT["p"] | {"south/A": 0.2}}) == pytest.approx(expected, abs=1e-9)
    with pytest.raises(fd.InputError, match="unknown habitat 'wod'"):
        joint.loglik(VALUES | {"k": {"field": 0.2, "wood": 0.1, "wod": 0.1}})


@pytest.mark.parametrize(
    "model",
    [
        {"D": "~ part", "mu": "~ habitat + sex", "k": "~ habitat * part", "p": "~ site", "drift_x": "~ 1"},
        {"D": "~ class", "k": "~ cover", "mu": "~ year + (1 | sex)", "p": "~ (1 | part)", "classes": 2},
    ],
)
def test_the_whole_is_the_sum_of_its_parts_and_has_the_right_gradient(model, fit):
    parts = {"north": small_study(40, 4), "traps": trapped(), "south": elsewhere()}
    parts = {name: {"file": study, "year": year} for year, (name, study) in enumerate(parts.items())}
    study = fd.Study.joint(parts, models={"m": model}, mesh={"refine": False})
    whole = unfitted(study, fit._result)
    likelihood = whole.likelihood
    count, theta = likelihood.units.count, whole.theta
    point = likelihood(theta, count, gradient=True)
    own = [part_fit(whole, number) for number in range(3)]
    plain = [Likelihood(one.design, one.plan, one.solver) for one in own]
    assert point.loglik == pytest.approx(
        sum(f(one.theta, f.units.count).loglik for f, one in zip(plain, own, strict=True)), abs=0.3
    )
    assert all(np.isfinite(narrowing(whole, number).matrix).all() for number in range(3))
    way = np.random.default_rng(1).standard_normal(len(theta)) * 1e-4
    rise = likelihood(theta + way, count).loglik - likelihood(theta - way, count).loglik
    assert rise == pytest.approx(2 * point.gradient @ way, rel=2e-3)


def unfitted(study, like):
    """A study's model at random coefficients, with no correction for the mesh."""
    from dataclasses import replace

    from fem_diffusion.inference.results.wald import Information

    design = study._evaluator.source(None).design
    theta = design.constant(D=9.0, mu=-2.0, k=-1.5, p=-0.3) + np.random.default_rng(0).normal(0, 0.2, design.size)
    information, limits = (
        Information(np.eye(design.size), np.empty((design.size, 0))),
        ((0.1, 1.0),) * len(design.effects),
    )
    changes = {"theta": theta, "information": information, "spread_limits": limits, "resolution": None, "nodes": None}
    result = replace(like, data=study._data, name="m", model=design.model, mesh=study._mesh, **changes)
    return replace(result, probability=np.zeros(len(result.plan.segments)), correction=0.0)


def test_parts_with_nothing_in_common_give_their_own_fits():
    rules = {"D": 8000, "mu": "~ part", "k": "~ cover * part", "p": "~ part"}
    parts = {"north": small_study(), "south": elsewhere()}
    apart = fd.Study.joint(parts, models={"apart": rules}, mesh=LOOSE).fit()
    for name, study in parts.items():
        alone, share = study.fit(), apart.part(name)
        assert share.model == alone.model
        assert share.loglik == pytest.approx(alone.loglik, abs=0.1)
        for one, other in zip(alone.estimates, share.estimates, strict=True):
            for key in ("estimate", "upper"):
                assert (other[key] or np.inf) == pytest.approx(one[key] or np.inf, rel=0.04)


def test_each_part_keeps_the_covariates_of_its_own_days():
    from fem_diffusion.study.parts import Own

    def warm(seed):
        heat = np.random.default_rng(seed).normal(size=4)
        return small_study(30, 4, activity=pd.DataFrame({"time": [1, 2, 3, 4], "activity": 1.0, "heat": heat}))

    joint = fd.Study.joint({"a": warm(1), "b": warm(2)}, models={"m": {"mu": "~ heat", "p": "~ heat"}})
    whole, own = (study._evaluator.source(None).design for study in (joint, joint.part("a")))
    for name in ("mu", "p"):
        cells = Own.of(joint._data, whole.timeline, 0).cells(whole.predictors[name].index, name, np.array([0]))
        found = whole.predictors[name].cells["heat"].to_numpy()[cells]
        assert (found == own.predictors[name].cells["heat"].to_numpy()[own.predictors[name].index]).all()


def test_levels_that_no_part_has_get_no_coefficient(joint):
    from fem_diffusion.inference.results.quantities import parameters
    from fem_diffusion.study.data import Model
    from fem_diffusion.study.design import Design

    design = Design(joint._data, Model(D=8000, mu=0.1, k="~ habitat * part", p="~ part + site"), "m")
    assert design.size == 3 + 6
    shown = [quantity.where for quantity in parameters(design)]
    assert len(shown) == 9
    assert {"habitat": "wood", "part": "south"} not in shown


def test_a_saved_joint_fit_opens_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.h5")
    again = fd.Fit.load(tmp_path / "fit.h5")
    assert (again.loglik, again.estimates, again.study.parts) == (fit.loglik, fit.estimates, ["north", "south"])
    assert again.part("south").study.captures.equals(elsewhere().captures)
    assert sum(again.part(name).loglik for name in again.study.parts) == pytest.approx(fit.loglik, abs=0.1)
    assert "2021-06-03" in set(again.segments["time"])


def test_a_part_takes_the_joint_fits_draws(fit):
    drawn = fit.bootstrap(4, workers=1)
    table = fit.part("south").predict(draws=drawn).occupancy(3).table
    assert (table["natal_lower"] < table["natal_upper"]).all()


def test_abundance_adds_up_over_the_parts(fit, monkeypatch):
    monkeypatch.setattr("fem_diffusion.abundance.counting.DRAWS", 20)
    found = fit.abundance()
    assert found.total["estimate"] == pytest.approx(sum(row["estimate"] for row in found.groups))
    assert found.groups[1]["estimate"] == pytest.approx(fit.part("south").abundance().total["estimate"])
    assert {row["part"] for row in found.present} == {"north", "south"}


def test_a_held_out_log_likelihood_is_that_under_the_other_fit(joint, small_fit):
    row = next(row for row in joint.transfer("shared").pairs if row["predicted"] == "south")
    assert row["loglik"] == pytest.approx(elsewhere().loglik(small_fit), abs=0.01)
    assert row["own_loglik"] == pytest.approx(elsewhere().fit().loglik, abs=0.01)
    assert row["loss"] > 0


def test_the_commands_on_a_simulated_joint_study(joint, tmp_path, monkeypatch, capsys):
    def run(line):
        assert main([*line.split(), "--json", "--quiet"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    simulated = joint.simulate(VALUES, seed=1, out="sim")
    (tmp_path / "values.json").write_text(json.dumps(VALUES))
    assert [row["covariates"] for row in run("check sim")["parts"]] == [{"year": 2019}, {"year": 2021}]
    assert run("loglik sim --at values.json")["loglik"] == pytest.approx(simulated.loglik(VALUES), abs=0.05)
    assert run("simulate sim --at values.json --out again")["individuals"] == 210
    assert run("fit sim --out fit.h5")["converged"]
    assert len(run("predict sim --at fit.h5 --part south --days 3")["occupancy"]) == 3
    assert run("abundance fit.h5 --part north")["marked"] == 120
    assert main(["predict", "sim", "--at", "fit.h5", "--days", "3"]) == 2
    assert "--part north" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("work", "words"),
    [
        (lambda joint, fit: joint.fit(mu="~ time"), "cannot name `time`"),
        (lambda joint, fit: joint.part("nort"), "Did you mean 'north'"),
        (lambda joint, fit: fit.predict(), "a prediction is for one of its parts"),
        (lambda joint, fit: fit.goodness_of_fit(), "goodness of fit is for one of its parts"),
        (lambda joint, fit: fit.report("page.html"), "report is for one of its parts"),
        (lambda joint, fit: fit.parametric_bootstrap(1), "no parametric bootstrap"),
        (lambda joint, fit: fit.part("north").profile(), "rest on all the parts"),
        (lambda joint, fit: small_study().loglik(fit), "Choose one"),
        (lambda joint, fit: fd.Study.joint({"a": joint}), "itself a joint study"),
        (lambda joint, fit: fd.Study.joint({"a": {"year": 1}}), "names no study"),
        (lambda joint, fit: fd.Study.joint({"a": {"file": small_study(), "sex": "f"}}), "have already"),
        (lambda joint, fit: fd.Study.joint({"a": elsewhere(), "b": small_study(time_unit="hour")}), "unit of time"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(joint, fit, work, words):
    with pytest.raises(fd.InputError, match=words):
        work(joint, fit)
