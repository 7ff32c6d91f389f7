"""Model comparison and many studies."""

import json

import numpy as np
import pytest
from cjs import closed_study, exact_loglik, histories
from scipy.optimize import minimize
from scipy.stats import chi2
from studies import small_study

from fem_diffusion import InputError
from fem_diffusion.api.batches import fit_many, load_results, merge
from fem_diffusion.cli import main
from fem_diffusion.inference import fit_many as many
from fem_diffusion.inference.compare import nested
from fem_diffusion.readers.writer import write_study
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
CAUGHT = histories()
MODELS = {
    "constant": {"D": 1000},
    "sexes": {"D": 1000, "mu": "~ sex", "p": "~ sex"},
    "immortal": {"D": 1000, "mu": 0},
}


def best(caught):
    return -minimize(lambda x: -exact_loglik(caught, *x), [-1, 0]).fun


@pytest.fixture(scope="module")
def compared():
    return closed_study(CAUGHT, MODELS).compare(workers=2)


def test_the_table_and_the_tests_match_the_closed_form(compared):
    pooled, apart = best(CAUGHT), best(CAUGHT[::2]) + best(CAUGHT[1::2])
    rows = {row["model"]: row for row in compared.models}
    assert (rows["constant"]["aic"], rows["sexes"]["aic"]) == pytest.approx((4 - 2 * pooled, 8 - 2 * apart), abs=0.01)
    assert rows["constant"]["weight"] == pytest.approx(1 / (1 + np.exp(apart - pooled - 2)), abs=0.002)
    assert [row["delta"] for row in compared.models] == sorted(row["delta"] for row in compared.models)
    tests = {(row["null"], row["alternative"]): row for row in compared.tests}
    assert set(tests) == {("constant", "sexes"), ("immortal", "constant"), ("immortal", "sexes")}
    assert tests["constant", "sexes"]["p_value"] == pytest.approx(chi2.sf(2 * (apart - pooled), 2), abs=0.002)
    assert any("immortal against constant is only approximate" in warning for warning in compared.warnings)
    assert "chi-squared" in repr(compared)


@pytest.mark.parametrize(
    ("small", "large", "expected"),
    [
        ({"k": "~ cover"}, {"k": "~ habitat"}, True),
        ({"k": "~ habitat"}, {"k": "~ cover"}, False),
        ({"k": 0.1}, {"k": "~ cover"}, True),
        ({"k": 0.1}, {"k": "~ 1"}, False),
        ({"D": 500}, {}, True),
        ({"D": 500}, {"D": 600, "mu": "~ sex"}, False),
        ({"D": {"meadow": 1, "field": 2, "wood": 3}}, {"D": "~ cover"}, False),
        ({"mu": "~ sex"}, {"p": "~ sex + site"}, False),
        ({"mu": "~ sex + cover"}, {"mu": "~ sex * habitat"}, True),
        ({"mu": "~ time"}, {"mu": "~ factor(time)"}, True),
        ({"mu": "~ cover"}, {"mu": "~ time + sex"}, False),
        ({"p": "~ site"}, {"p": "~ site + time", "D": "~ time"}, True),
    ],
)
def test_nesting_is_judged_by_what_models_can_express(small, large, expected):
    data = small_study()._data
    assert nested(Design(data, Model(**small), "a"), Design(data, Model(**large), "b")) is expected


def test_a_comparison_is_extended_by_a_model_and_refuses_a_changed_one(compared, tmp_path, monkeypatch):
    out, study, fitted, genuine = tmp_path / "models.h5", closed_study(CAUGHT, MODELS), [], many.fit_model
    study.compare(["constant", "sexes"], out=out, workers=1)
    monkeypatch.setattr(
        many, "fit_model", lambda data, name, *a, **k: fitted.append(name) or genuine(data, name, *a, **k)
    )
    assert study.compare(out=out, workers=1).models == load_results(out).models == compared.models
    assert fitted == ["immortal"]
    with pytest.raises(InputError, match="in the place of 'sexes'"):
        closed_study(CAUGHT, MODELS | {"sexes": {"D": 1000, "mu": "~ sex"}}).compare(out=out)


def test_starts_give_the_same_fit_on_any_number_of_workers():
    study = closed_study(CAUGHT)
    alone, shared = (study.fit(starts=3, seed=2, workers=workers) for workers in (1, 2))
    assert alone._result.starts == pytest.approx(shared._result.starts)
    assert len(set(shared._result.starts)) == 3
    assert shared.loglik == pytest.approx(best(CAUGHT), abs=0.005)


def test_a_model_that_fails_is_named(monkeypatch):
    genuine = many.fit_model
    monkeypatch.setattr(
        many, "fit_model", lambda data, name, *a, **k: genuine(data, name, *a, **k) if name == "constant" else 1 / 0
    )
    found = closed_study(CAUGHT, MODELS).compare(["constant", "sexes"], workers=1)
    assert [row["model"] for row in found.models] == ["constant"]
    assert found.warnings[0].startswith("Model sexes failed")


def test_many_studies_in_shards(tmp_path):
    caught = {name: histories(seed=seed) for seed, name in enumerate("abc")}
    studies = {name: closed_study(records) for name, records in caught.items()}
    for i in (1, 2):
        fit_many(studies, shard=f"{i}/2", out=tmp_path / f"{i}.h5", workers=1)
    found = merge([tmp_path / "1.h5", tmp_path / "2.h5"], tmp_path / "all.h5")
    assert {name: fit.loglik for name, fit in found.fits.items()} == pytest.approx(
        {name: best(records) for name, records in caught.items()}, abs=0.005
    )
    assert found.to_frame()["study"].tolist() == list("aabbcc")
    fit_many(studies | {"c": studies["a"]}, shard="2/2", out=tmp_path / "other.h5", workers=1)
    with pytest.raises(InputError, match="another list"):
        merge([tmp_path / "1.h5", tmp_path / "other.h5"], tmp_path / "mixed.h5")


def test_the_commands(compared, tmp_path, capsys):
    write_study(closed_study(CAUGHT, MODELS)._data, tmp_path / "study")
    study = str(tmp_path / "study" / "study.toml")

    def printed(*arguments):
        assert main([*arguments, "--json", "--workers", "1"]) == 0
        return json.loads(capsys.readouterr().out)

    assert [row["model"] for row in printed("compare", study)["models"]] == [row["model"] for row in compared.models]
    assert printed("fit-many", study, "--model", "sexes")["studies"][0]["aic"] == pytest.approx(
        compared.fits["sexes"].aic
    )
    assert [row["parameter"] for row in printed("profile", study, "--parameter", "p")["estimates"]] == ["p"]
    assert main(["fit-many", study, str(tmp_path / "a.toml"), str(tmp_path / "b.toml")]) == 2
    assert "2 problems" in capsys.readouterr().err
