"""The check of a fit names what is wrong, and its lines work. `benchmarks/diagnosis.py` measures how often."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from shapely import box, union_all

import fem_diffusion as fd
from fem_diffusion.diagnose.findings import _fact
from fem_diffusion.diagnose.panels import Counts

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")

SITES = {
    f"s{i}{j}": box(100 + 160 * i, 100 + 160 * j, 180 + 160 * i, 180 + 160 * j) for i in range(3) for j in range(2)
}
TRUTH = {"D": 6000, "mu": 0.1, "k": 0.2, "p": 0.6}


def study_of(captures=None):
    meadow = union_all(list(SITES.values()))
    first = pd.DataFrame({"individual": range(900), "time": 1, "site": np.resize(list(SITES), 900)})
    return fd.Study(
        habitats={"meadow": meadow, "matrix": box(0, 0, 600, 440) - meadow},
        sites=SITES,
        captures=first if captures is None else captures,
        searches=pd.DataFrame([(day, site) for day in range(1, 7) for site in SITES], columns=["time", "site"]),
        models={"my model": {"k": "~ habitat"}},
        mesh={"refine": False, "max_edge": 90, "tolerance": 5},
    )


def walked(values=TRUTH, **options):
    return study_of().simulate(values, method="walk", cell=20, seed=1, **options)


def without(missed):
    captures = walked().captures
    return study_of(captures[~(missed(captures) & captures.individual.duplicated())])


FAULTY = {
    "classes": lambda: walked(TRUTH | {"classes": [{"share": 0.5, "D": 1200}, {"share": 0.5, "D": 25_000}]}),
    "home_range": lambda: walked(TRUTH | {"D": 12_000}, home_range=90),
    "direction": lambda: walked(TRUTH | {"drift_x": -40}),
    "marking": lambda: without(lambda rows: rows.individual.astype(int) % 5 < 2),
    "site": lambda: walked(TRUTH | {"p": dict.fromkeys(SITES, 0.6) | {"s11": 0.15}}),
    "day": lambda: without(lambda rows: (rows.time == 4) & (rows.index % 3 > 0)),
}
TERMS = dict(zip(FAULTY, ["individual", "homing", "drift", "classes_mu", "site_p", "day_p"], strict=True))
WHERE = {"direction": {"direction": "west"}, "site": {"site": "s11"}, "day": {"time": "4"}}


@pytest.mark.parametrize("kind", FAULTY)
def test_a_fault_is_named_by_counts_that_depart_and_its_lines_fit_better(kind):
    study = FAULTY[kind]()
    fit = study.fit()
    found = fit.goodness_of_fit(simulations=199)
    finding = json.loads(found.to_json())["findings"][0]
    assert (finding["kind"], finding["where"], finding["term"]) == (kind, WHERE.get(kind, {}), TERMS[kind])
    assert len(found.to_frame(finding["panel"])) and "findings point to" in found.warnings[0]
    assert "`suggest`" in found.warnings[0] and finding["threatens"][0] in finding["advice"]
    assert {aspect["name"]: aspect["p_value"] for aspect in found.aspects}[finding["concerns"]] <= 0.05
    assert found.robust_estimates[0]["estimate"] == fit.estimates[0]["estimate"] and "sandwich" in repr(found)

    quoted = re.findall(r"[:;] (\d+) [^;]*\(([\d.]+) expected\)", finding["text"].replace(",", ""))
    assert quoted and all(abs(int(seen) - float(mean)) > np.sqrt(float(mean)) for seen, mean in quoted)

    rules = tomllib.loads(finding["lines"])["models"][finding["model"]]
    assert finding["lines"] in repr(found) and study.fit(starts=1, **rules).aic < fit.aic - 10


def test_a_count_within_its_envelope_is_not_quoted():
    simulated = np.random.default_rng(0).poisson([3.4, 3.4], (999, 2))
    counts = Counts([{"label": "usual"}, {"label": "odd"}], np.vstack([[4, 12], simulated]), np.array([3.4, 3.4]))
    assert _fact("moves", counts, ["usual"], 1) == _fact("moves", counts, ["odd"], -1) == []
    assert _fact("moves", counts, ["odd"], 1) == ["12 moves (3.4 expected)"]


def test_a_stream_is_advised_no_drift_across_its_banks(cases):
    fit = fd.Study.load(cases / "stream-drift-across-banks/study.toml").fit()
    finding = fit.goodness_of_fit(simulations=199).findings[0]
    assert tomllib.loads(finding["lines"]) == {"models": {"a_drift": {"drift_x": "~ 1"}}}


def test_patches_that_the_map_lacks_are_named_first(cases):
    folder = cases / "coarse-map-hides-patches"
    sites = {"file": str(folder / "traps.csv"), "column": "Trap", "radius": 30}
    fit = fd.Study(habitats=folder / "cover.csv", sites=sites, captures=folder / "captures.csv", searches="all").fit()
    [finding] = fit.goodness_of_fit(simulations=99).findings
    assert finding["kind"] == "patch" and 'patch = "meadow"' in finding["advice"]
    assert fit.warnings[0] == finding["advice"]


def test_a_sound_study_has_no_findings_and_a_wrong_value_is_not_taken_for_a_fault():
    study = walked()
    assert study.fit().goodness_of_fit(simulations=199).findings == []
    wrong = study.goodness_of_fit(TRUTH | {"D": 9000}, simulations=199)
    assert wrong.p_value <= 0.05 and wrong.findings == []
