"""What every result shares: JSON, warnings with kinds, a unit, HTML, saving, and serving as draws."""

import json
import pickle
from dataclasses import dataclass, replace
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

import fem_diffusion as fd
from fem_diffusion.errors import Caution, prefixed
from fem_diffusion.results.layout import Rows, Verbatim, as_text
from fem_diffusion.results.result import Result

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "inference" / "format_1"
KEYS = json.loads((STORED / "keys.json").read_text())
"""The keys of each result's JSON in release 293fd45."""
pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


@pytest.fixture(scope="module")
def results(small_fit):
    """One of each, from a study that counts in nights."""
    data = small_fit._result.data
    fit = fd.Fit._of(replace(small_fit._result, data=replace(data, records=replace(data.records, time_unit="night"))))
    study, prediction = fit.study, fit.predict()
    found = {
        "fit": fit,
        "bootstrap": fit.bootstrap(3, seed=2, workers=1),
        "parametric_bootstrap": fit.parametric_bootstrap(2, seed=2, workers=1),
        "profile": fit.profile("mu", workers=1),
        "comparison": study.compare("edge", seed=2, workers=1),
        "many": fd.fit_many([study], seed=2, workers=1),
        "goodness": fit.goodness_of_fit(simulations=99),
        "designs": study.design(fit),
        "table": prediction.occupancy(5),
        "map": prediction.density(2, release="A"),
    }
    try:
        return found | {"posterior": fit.sample(seed=2, chains=2, draws=10, tune=10, workers=1)}
    except fd.InputError:
        pytest.importorskip("nutpie")
        raise


@pytest.mark.parametrize("name", KEYS)
def test_each_result_keeps_its_keys_and_carries_its_unit_and_kinds(results, name):
    result = results[name]
    given = json.loads(result.to_json(), parse_constant=pytest.fail)
    assert isinstance(result, Result)
    assert set(given) >= set(KEYS[name])
    assert given["time_unit"] == result.time_unit == "night"
    assert given["warnings"] == result.warnings
    assert given["warning_kinds"] == [warning.kind for warning in result.warnings]
    assert all(set(row) >= {"parameter", "where", "estimate", "lower", "upper"} for row in result.estimates)
    assert "<table>" in result._repr_html_()
    assert "time unit" not in repr(result)
    assert max(map(len, repr(result).splitlines())) <= 120
    assert ("night" in repr(result)) == (name not in ("comparison", "goodness", "designs"))


@pytest.mark.parametrize("name", ["bootstrap", "parametric_bootstrap", "profile", "posterior", "comparison", "many"])
def test_a_run_saved_afterwards_opens_whole_and_is_its_own_calls_file(results, name, tmp_path):
    fit, path = results["fit"], tmp_path / "run.h5"
    results[name].save(path)
    assert fd.load_results(path).to_json() == results[name].to_json()
    again = {
        "bootstrap": lambda: fit.bootstrap(3, seed=2, out=path),
        "parametric_bootstrap": lambda: fit.parametric_bootstrap(2, seed=2, out=path),
        "profile": lambda: fit.profile("mu", out=path),
        "posterior": lambda: fit.sample(seed=2, chains=2, draws=10, tune=10, out=path),
        "comparison": lambda: fit.study.compare("edge", seed=2, out=path),
        "many": lambda: fd.fit_many([fit.study], seed=2, out=path),
    }[name]()
    assert again.to_json() == results[name].to_json()


@pytest.mark.parametrize("name", ["bootstrap", "parametric_bootstrap", "posterior"])
def test_any_result_with_draws_gives_a_prediction_its_intervals(results, name, tmp_path):
    fit, drawn = results["fit"], results[name]
    drawn.save(tmp_path / "draws.h5")
    found = fit.predict(draws=drawn).occupancy(release="A")
    from_file = fit.study.predict(tmp_path / "draws.h5").occupancy(release="A")
    assert found.table["natal_upper"][0] == pytest.approx(from_file.table["natal_upper"][0], rel=0.02)
    # Over a lifetime, the three times sum to 1 / mu in every draw.
    lifetimes = found.draws[["natal", "other", "dispersing"]].sum(axis=1)
    assert lifetimes.to_numpy() == pytest.approx(drawn.draws["lifetime"].to_numpy(), rel=0.01)
    assert "few_draws" in {warning.kind for warning in found.warnings}


def test_a_parametric_bootstrap_of_format_1_serves_as_draws():
    path = STORED / "parametric_bootstrap.h5"
    assert len(fd.Fit.load(path).predict(draws=path).occupancy(5, release="A").draws) == 3


def test_a_result_without_draws_is_refused_as_draws(results):
    for name in ("fit", "profile", "table"):
        with pytest.raises(fd.InputError, match="not a bootstrap or a posterior"):
            results["fit"].predict(draws=results[name])


@pytest.mark.parametrize("name", ["goodness", "designs", "table"])
def test_other_results_are_saved_as_json_or_as_a_table(results, name, tmp_path):
    for _ in range(2):
        results[name].save(tmp_path / "saved.json")
        results[name].save(tmp_path / "saved.csv")
    assert json.loads((tmp_path / "saved.json").read_text()) == json.loads(results[name].to_json())
    assert len(pd.read_csv(tmp_path / "saved.csv")) >= 3
    with pytest.raises(fd.InputError, match=r"End it in .*csv"):
        results[name].save(tmp_path / "saved.h5")


def test_a_new_result_needs_only_its_fields_and_tables_and_shows_users_text_as_text():
    @dataclass(frozen=True, repr=False)
    class Count(Result):
        warnings: tuple[str, ...]
        site: str
        _KEYS = ("site",)

        def _parts(self):
            return [self.site, Rows([self.site], [[self.site]], "<", self.site)]

    class Seen(HTMLParser):
        def handle_data(self, text):
            texts.append(text)

    name, texts = "<script>a & b</script>", []
    result = Count((Caution("vague", name),), name)
    Seen().feed(result._repr_html_())
    assert texts.count(name) == 5
    assert (result.estimates, result.draws, result.notes) == ([], None, [])
    assert result.to_dict() == {
        "site": name,
        "warnings": [name],
        "warning_kinds": ["vague"],
        "notes": [],
        "time_unit": None,
    }


def test_long_sentences_and_remarks_are_wrapped_but_lines_to_copy_are_not():
    long = " ".join(f"word{i}" for i in range(40))
    for part in (long, Rows(["term", ""], [["x" * 80, long]], "<<"), Rows(["term"], [], "<", long)):
        text = as_text([part])
        assert max(map(len, text.splitlines())) <= 120
        assert long in " ".join(text.split())
    assert as_text([Verbatim("Copy this:", long)]) == f"Copy this:\n{long}"


def test_a_warning_is_a_string_with_a_kind(small_fit):
    (passed_on,) = pickle.loads(pickle.dumps(prefixed("In the fit", [Caution("boundary", "mu is 0.")])))
    assert (passed_on, passed_on.kind) == ("In the fit: mu is 0.", "boundary")
    with pytest.warns(fd.ResultWarning) as caught:
        small_fit.bootstrap(1, workers=1)
    assert "few_draws" in [each.message.kind for each in caught]
