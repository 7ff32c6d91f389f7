"""A figure on the page must hold for the model that was fitted. Both studies are simulated."""

from pathlib import Path

import pytest
from pages import text_of
from studies import small_records, small_study

import fem_diffusion as fd
from fem_diffusion.report import pictures, predictions, sections
from fem_diffusion.report.provenance import provenance

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
HERE = Path(__file__).parent


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    for module in (sections, predictions, pictures):
        monkeypatch.setattr(module, "picture", lambda _: pictures.Picture("", 1, 1))


def test_a_season_gives_its_own_lifetime_an_abundance_and_honest_methods(tmp_path):
    fit = fd.Study.load(HERE / "season" / "study.toml").fit("season")
    summary = fit.report(tmp_path / "page.html", compare=False)
    text = text_of(tmp_path / "page.html")
    assert "failed" not in summary["warning_kinds"], summary["warnings"]
    assert "released on 2020-05-16 lives for 15.2 days" in text and "lifetime is 330" not in text
    assert "we assumed equal effort in every site" in text and "81 searches" not in text
    assert " = " not in text[text.index("What this model finds") : text.index("Does it fit?")]


def test_a_stream_is_not_given_the_formula_of_a_plane(tmp_path, monkeypatch):
    monkeypatch.setattr(sections, "_Parts", type("Quick", (sections._Parts,), {"goodness": None, "abundance": None}))
    fd.Study.load(HERE / "stream" / "study.toml").fit().report(tmp_path / "page.html")
    text = text_of(tmp_path / "page.html")
    assert "Along a uniform stream, its mean distance from release to death would be 27.1 m" in text
    assert "π/2" not in text


def test_the_methods_learn_what_the_readers_left_out_or_added():
    captures, searches = small_records(20, 4)
    captures.loc[0, "site"] = "nowhere"
    seen_again = captures[captures["individual"].duplicated()].iloc[-1]
    searches = searches[(searches["time"] != seen_again["time"]) | (searches["site"] != seen_again["site"])]
    study = small_study(captures=captures, searches=searches, data={"unknown_sites": "drop", "unsearched": "add"})
    found = provenance(study.notes)
    assert found["added"] and not found["searches"]
    assert [text.startswith("1 row at sites that the map does not") for text in found["left_out"]] == [True]
