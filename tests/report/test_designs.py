"""What the report says of each design and richer model. All the studies are simulated."""

import numpy as np
import pandas as pd
import pytest
import shapely
from pages import text_of
from shapely import box
from studies import small_study

import fem_diffusion as fd
from fem_diffusion.report import other_models, pictures, predictions, sections
from fem_diffusion.report.group_plots import plot_groups
from fem_diffusion.report.sentences import sentences
from fem_diffusion.report.study_map import plot_records

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")

SITES = {"A": box(20, 20, 50, 50), "B": box(70, 30, 100, 60), "C": box(40, 70, 70, 100)}
GROUND = {"habitats": {"field": box(0, 0, 120, 120)}, "sites": SITES, "time_unit": "hour"}
GROUND |= {"landscape": {"crs": "local"}, "mesh": {"tolerance": 30, "max_edge": 30}}
MARKED = pd.DataFrame({"individual": range(240), "time": 0, "site": list("ABC") * 80})
SEARCHES = pd.DataFrame([(time, site) for time in range(5) for site in SITES], columns=["time", "site"])
TRAPS = pd.DataFrame([(site, time, time + 1) for time in range(4) for site in SITES], columns=["site", "start", "end"])
DESIGNS = {
    "traps": ({"captures": MARKED, "traps": TRAPS}, {"rate": 1.5}, {}),
    "positions": (
        {"captures": MARKED[:90:3].assign(x=np.linspace(25, 45, 30), y=35), "searches": SEARCHES, "position_error": 4},
        {"p": 0.8, "drift_x": 8},
        {"drift_x": "~ 1", "mu": 0.15},
    ),
    "batches": (
        {
            "releases": pd.DataFrame({"batch": ["red"], "time": 0, "x": 60, "y": 60, "count": 400}),
            "captures": pd.DataFrame({"batch": ["red"], "time": 1, "site": "A", "count": 1}),
            "traps": TRAPS,
        },
        {"rate": 1.5},
        {"mu": 0.15},
    ),
    "classes": (
        {"captures": MARKED, "searches": SEARCHES},
        {"p": 0.8, "classes": [{"share": 0.5, "D": 20}, {"share": 0.5, "D": 600}]},
        {"classes": 2, "D": "~ class", "mu": 0.15, "p": 0.8},
    ),
    "homing": (
        {"captures": MARKED, "searches": SEARCHES},
        {"p": 0.8, "homing": 0.5},
        {"homing": "~ 1", "mu": 0.15, "p": "~ (1 | site)"},
    ),
    "species": (
        {"captures": MARKED.assign(species=np.repeat(list("wxyz"), 60)), "searches": SEARCHES},
        {"p": 0.8},
        {"D": "~ (1 | species)", "mu": 0.15, "p": 0.8},
    ),
}


def fitted(name, **changes):
    tables, values, model = DESIGNS[name]
    study = fd.Study(**GROUND | tables | {"models": {"own": model}} | changes)
    return study.simulate({"D": 200, "mu": 0.15, "k": 1} | values, seed=1).fit()


@pytest.mark.parametrize(
    ("name", "said", "unsaid"),
    [
        (
            "traps",
            ["3 traps, open for 12 trap-hours", "m²/hour", "An open trap catches"],
            ["searches", "Searches", "search finds", "search of", "one search", "p ~", "day "],
        ),
        ("positions", ["standard deviation of 4 m", "The drift towards the east is"], [" trap ", "rate ~"]),
        ("batches", ["400 marked animals in 1 batch", "not released again"], ["earch", "on first capture"]),
        ("classes", ["one of 2 unseen classes", "for class 2", "Pledger, S."], ["Random effects"]),
        ("homing", ["stand-in for a home", "secr", "Each site’s own values", "mean distance from that"], ["Turchin"]),
        ("species", ["typical species", "Laplace", "species = z", "with 2 free parameters"], ["unseen classes, and"]),
    ],
)
def test_each_design_has_its_own_words_and_no_empty_section(name, said, unsaid, tmp_path, monkeypatch):
    for module in (sections, predictions, pictures):  # drawing is most of the time, and test_page.py looks at it
        monkeypatch.setattr(module, "picture", lambda _: pictures.Picture("", 1, 1))
    summary = fitted(name).report(tmp_path / f"{name}.html")
    text = text_of(tmp_path / f"{name}.html")
    assert "failed" not in summary["warning_kinds"], summary["warnings"]
    assert [words for words in said if words not in text] == []
    assert [words for words in [*unsaid, "trade-off", "Model comparison", "Cornell"] if words in text] == []


def test_parts_that_fail_and_models_that_are_too_slow_are_named(tmp_path, monkeypatch):
    def broken(*_):
        raise FloatingPointError("overflow")

    for part in ("maps", "estimate_plots", "goodness", "abundance"):
        monkeypatch.setattr(sections._Parts, part, broken)
    for part in ("occupancy", "density"):
        monkeypatch.setattr(predictions.Predictions, part, broken)
    monkeypatch.setattr(other_models, "LEAST_BUDGET", 0)
    models = {"own": {"mu": 0.15}, "simple": {"mu": 0.15, "D": 200}, "dear": {"D": "~ (1 | species)"}}
    summary = fitted("species", models=models).report(tmp_path / "page.html")
    text = text_of(tmp_path / "page.html")
    assert summary["p_value"] is None
    assert text.count("This section could not be computed") == 6 and "overflow" not in text
    assert sum("FloatingPointError: overflow" in warning for warning in summary["warnings"]) == 6
    assert "as long as this model: dear." in text and "2 models compared" in text
    assert "We checked the fit" not in text


def test_sentences_turn_k_over_and_give_a_boundary_only_its_limit():
    rows = [
        {"parameter": "k", "where": {"habitat": "wood"}, "estimate": 0.1, "lower": 0.05, "upper": 0.25},
        {"parameter": "lifetime", "where": {}, "estimate": 3e6, "lower": 40.0, "upper": None},
    ]
    lifetime, edge = ("".join(text for text, _ in sentence) for sentence in sentences(rows, "week", "meadow"))
    assert lifetime.endswith("is above 40 weeks.") and edge.endswith("is 10 (4 to 20) for habitat “wood”.")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("estimates", "scale"), [((None, None), "linear"), ((0.0, 0.0), "linear"), ((0.0, 2.0), "linear"), ((1, 2), "log")]
)
def test_groups_on_a_boundary_are_not_put_on_a_log_axis(estimates, scale):
    rows = [{"parameter": "sd(D)", "where": {"group": "species"}}]
    for name, estimate in zip("ab", estimates, strict=True):
        rows.append({"parameter": "D", "where": {"species": name}, "estimate": estimate, "lower": None, "upper": None})
    (ax,) = plot_groups(rows, "day").axes
    assert ax.get_xscale() == scale
    assert [text.get_text() for text in ax.texts] == ["not determined"] * (estimates[0] is None)


def test_the_map_is_zoomed_to_the_sites():
    data = small_study()._data
    ax, (west, south, east, north) = (
        plot_records(data)[0][0].axes[0],
        shapely.total_bounds([*data.landscape.sites.values()]),
    )
    for (low, high), (first, last) in ((ax.get_xlim(), (west, east)), (ax.get_ylim(), (south, north))):
        assert low < first < last < high and high - low < 1.2 * (last - first)


def test_a_part_of_a_joint_fit_says_so_and_is_not_ranked_alone(tmp_path, monkeypatch):
    for module in (sections, predictions, pictures):
        monkeypatch.setattr(module, "picture", lambda _: pictures.Picture("", 1, 1))
    study, models = fitted("species").study, {"own": {"mu": 0.15}, "other": {"D": 200}}
    joint = fd.Study.joint({"north": study, "south": study}, models=models, mesh=GROUND["mesh"])
    summary = joint.fit().part("south").report(tmp_path / "page.html")
    text = text_of(tmp_path / "page.html")
    assert "failed" not in summary["warning_kinds"]
    assert "the part “south” of a joint study" in text and "and the AIC" not in text and "Model comparison" not in text
