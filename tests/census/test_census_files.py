"""Counts, positions and connectivities as users save them, and counts that once misled. All are simulated."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fem_diffusion import InputError, census
from fem_diffusion.census.positions import read_distances
from fem_diffusion.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
FAULTS = Path(__file__).parent / "faults"
SYNCHRONY = "synchrony counts.csv --demographic-variance 0 --sites"


@pytest.fixture
def run(monkeypatch, capsys):
    def command(case, line, status=0):
        monkeypatch.chdir(FAULTS / case)
        assert main(["census", *line.split(), "--json", "--quiet"]) == status
        said = capsys.readouterr()
        return said.err if status else json.loads(said.out)

    return command


def test_a_scale_applies_only_to_the_candidates_with_distances(run):
    case, both = "compare-positions-with-island", "--connectivity sites.csv --connectivity island --scale 1000"
    rows = run(case, f"compare counts.csv {both} --method exact-counts")["rows"]
    assert [row["aic"] for row in rows] == pytest.approx([3301.84, 3305.22, 3306.03], abs=0.01)
    together = {row["connectivity"]: row["aic"] for row in run(case, f"compare counts.csv {both}")["rows"]}
    for alone in ("sites.csv --scale 1000", "island"):
        for row in run(case, f"compare counts.csv --connectivity {alone}")["rows"]:
            assert row["connectivity"] == "no dispersal" or row["aic"] == together[row["connectivity"]]


def test_a_scale_tells_a_matrix_of_distances_from_one_of_weights():
    counts = census.simulate_dispersal(census.Connectivity.chain(4), a=0.6, m=0.2, censuses=30)
    steps = np.abs(np.arange(4) - np.arange(4)[:, None])
    weights = np.exp(-steps) - np.eye(4)
    candidates = [500.0 * steps, weights, steps == 1, census.Connectivity.ring(4)]
    names = census.compare_connectivities(counts, candidates, scale=400).table["connectivity"]
    assert len(names) == 5 and sum("kernel" in name for name in names) == 1


@pytest.mark.parametrize(
    "named", ["--column x=UTM_E --column y=UTM_N", "--option sites.x=UTM_E --option sites.y=UTM_N"]
)
def test_the_columns_of_coordinates_can_be_named(run, named):
    case, dispersal = "coordinate-columns-cannot-be-named", "dispersal counts.csv --connectivity sites.csv --scale 1000"
    for line in (f"{SYNCHRONY} sites.csv", dispersal):
        assert "--column x=NAME" in run(case, line, status=2)
    found = run(case, f"{SYNCHRONY} sites.csv {named}")
    assert (found["scale"], found["rho0"]) == pytest.approx((1850, 0.581), rel=1e-3)
    same = run("rounded-lonlat-preferred", dispersal.replace("sites.csv", "sites-xy.csv"))
    assert run(case, f"{dispersal} {named}")["loglik"] == pytest.approx(same["loglik"])


@pytest.mark.parametrize("sites", ["", "--sites colonies.csv"])
def test_a_coordinate_is_never_the_site(run, sites):
    found = run("coordinate-taken-as-site", f"synchrony colonies.csv --demographic-variance 0 {sites}")
    assert [row["site"] for row in found["local"]] == list("ABCDEF")
    assert found["common_correlation"] == pytest.approx(0.276, abs=1e-3)
    assert any("took 'name' as the site" in note for note in found["notes"])


def test_nor_is_a_measurement_or_a_region():
    years = {"2001": [4, 5, 6], "2002": [5, 6, 8], "2003": [7, 7, 9]}
    others = {"UTM_E": [500100, 500900, 501700], "area": [0.5, 1.5, 2.5], "region": ["n", "n", "s"]}
    assert census.read_counts(others | {"Kolonie": list("abc")} | years).sites == ("a", "b", "c")
    with pytest.raises(InputError, match="--column site=NAME"):
        census.read_counts({"UTM_E": others["UTM_E"], "area": others["area"]} | years)
    with pytest.raises(InputError, match="--column site=NAME"):
        census.read_counts({"year": [1, 2, 3], "lat": [55.1] * 3, "lon": [9.2] * 3, "birds": [4, 5, 6]})


def test_a_total_is_not_a_site():
    counts = census.read_counts({"year": [1, 2, 3], "A": [4, 5, 6], "B": [1, 1, 2], "Total": [5, 6, 8]})
    assert counts.sites == ("A", "B") and any("sum of the sites" in note for note in counts.notes)


def test_kilometres_are_read_from_the_titles_or_an_option_or_else_suspected(run):
    case = "kilometres-printed-as-metres"
    for sites in ("sites-km-titled.csv", "sites-km.csv --option sites.unit=km"):
        found = run(case, f"{SYNCHRONY} {sites}")
        assert found["scale"] == pytest.approx(1850, rel=1e-3) and found["warnings"] == []
    assert "coordinates" in run(case, f"{SYNCHRONY} sites-km.csv")["warning_kinds"]
    assert "coordinates" in run(case, "dispersal counts.csv --connectivity sites-km.csv --scale 1")["warning_kinds"]


@pytest.mark.parametrize(
    ("x", "y", "metres"), [("Easting (km)", "Northing (km)", 5000), ("X [ft]", "Y [ft]", 1.524), ("x_m", "y_m", 5)]
)
def test_other_spellings_of_the_unit(x, y, metres):
    assert read_distances({"site": ["A", "B"], x: [0, 3], y: [0, 4]}, None, [])[1][0, 1] == pytest.approx(metres)


def test_of_two_pairs_of_coordinates_the_more_precise_is_used(run):
    found = run("rounded-lonlat-preferred", f"{SYNCHRONY} sites.csv")
    assert (found["scale"], found["rho0"]) == pytest.approx((1850, 0.581), rel=1e-3) and found["warnings"] == []
    assert any("Used 'x' and 'y'" in note for note in found["notes"])
    table, notes = pd.read_csv(FAULTS / "rounded-lonlat-preferred" / "sites.csv"), []
    read_distances(table.assign(x=table["x"] + 9000 * (table["site"] == "C")), None, notes)
    assert any(getattr(note, "kind", "") == "coordinates" and "disagree" in note for note in notes)
    read_distances(table.assign(x="?"), None, notes)
    assert notes[-2].kind == "coordinates" and "cannot be read" in notes[-2]
    coarse = {"site": ["A", "B"], "x": [5e5, 5e5], "y": [6.2e6, 6.201e6], "lon": [9, 9], "lat": [55.95001, 55.96234]}
    assert read_distances(coarse, None, [])[1][0, 1] == pytest.approx(0.01233 * 111_340, rel=1e-3)


def test_row_numbers_are_dropped_with_a_note(run):
    quick = "--method yule-walker --replicates 20"  # the files are read alike for either method
    plain = run("r-row-names", f"dispersal counts.csv --connectivity matrix.csv {quick}")
    for counts, layout in (
        ("counts", "matrix-from-r.csv"),
        ("counts-from-r", "chain"),
        ("counts-from-r", "matrix.csv"),
        ("counts-from-r", "matrix-from-r.csv"),
    ):
        found = run("r-row-names", f"dispersal {counts}.csv --connectivity {layout} {quick}")
        assert (found["a"], found["m"], found["sites"]) == (plain["a"], plain["m"], list("ABCDE"))
        assert any("numbers the rows" in note for note in found["notes"])
    assert (plain["a"], plain["m"]) == pytest.approx((0.58, 0.26), abs=0.005)
    ricker = "ricker --rule DI1 --r 2.3 --intensity 0.2 --matrix"
    assert run("r-row-names", f"{ricker} matrix-from-r.csv") == run("r-row-names", f"{ricker} matrix.csv")


@pytest.mark.parametrize("title", ["Unnamed: 0", "X", "...1"])
def test_row_numbers_that_were_read_and_saved_again_are_no_site_and_no_weight(title):
    counts = pd.read_csv(FAULTS / "r-row-names" / "counts.csv")
    counts.insert(0, title, [f"{row}.0" for row in range(1, 61)])
    links = pd.DataFrame({title: range(1, 5), "from": list("ABCD"), "to": list("BCDE")})
    assert census.fit_dispersal(counts, links).connectivity.matrix == pytest.approx(census.Connectivity.chain(5).matrix)


def test_counting_error_under_shared_weather_is_not_dispersal(run):
    case, line = "false-dispersal-from-counting-error", "dispersal counts.csv --connectivity ring"
    found = run(case, line)
    assert found["m_lower"] == 0 and found["p_value"] > 0.05 and found["a_lower"] < 0.6 < found["a_upper"]
    assert found["counting_error_lower"] < 10 < found["counting_error_upper"] and found["warnings"] == []
    paper = run(case, f"{line} --intervals bootstrap --workers 1")
    assert paper["m"] == pytest.approx(0.31, abs=0.005) and paper["warning_kinds"] == ["counting_error"]


def test_dispersal_that_rests_on_exact_counts_is_said_to(run):
    line = "compare counts.csv --connectivity sites.csv --scale 1000 --method exact-counts"
    found = run("compare-positions-with-island", line)
    assert found["rows"][0]["m_lower"] > 0 and "only if they are exact" in found["warnings"][0]


def test_many_sites_with_short_series(run):
    found = run("many-sites-short-series", "dispersal counts.csv --connectivity ring")
    assert found["a_lower"] < 0.8 < found["a"] < found["a_upper"] and found["m_lower"] < 0.2 < found["m_upper"]
    assert run("many-sites-short-series", "compare counts.csv --connectivity ring")["rows"][0]["a"] == found["a"]


def test_scattered_gaps_cost_little(run):
    full, gaps, other = (
        run("scattered-gaps", f"dispersal {name}.csv --connectivity ring") for name in ("full", "gaps", "gaps-refused")
    )
    assert (gaps["a"], gaps["m"]) == pytest.approx((full["a"], full["m"]), abs=0.03)
    assert gaps["m_upper"] - gaps["m_lower"] < 1.15 * (full["m_upper"] - full["m_lower"])
    assert other["counts"] == 760 and other["m_lower"] < 0.3 < other["m_upper"]


@pytest.mark.parametrize("command", ["dispersal", "dispersal --method yule-walker --workers 1", "compare"])
def test_zeros_and_cycles_earn_their_warnings_by_any_method(run, command):
    zeros, cycles = (
        run(case, f"{command} counts.csv --connectivity ring") for case in ("mostly-zeros", "strong-cycles")
    )
    assert "69% of the counts are zero" in zeros["warnings"][zeros["warning_kinds"].index("zeros")]
    assert "cycles" in cycles["warning_kinds"]
