"""The scripts of the paper's examples, in their small forms."""

import math

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from fem_diffusion import examples
from scripts.paper import butterflies, corridor, patch, readme_figure


def test_a_circular_patch_matches_equations_6_7_10_and_11(tmp_path):
    table = patch.main(["--small", "--out", str(tmp_path)])
    assert set(table["equation"]) == {6, 7, 10, 11}
    assert (table["k"].min(), table["k"].max()) == (0.001, 1)
    np.testing.assert_allclose(table["solver"], table["formula"], rtol=0.005)
    assert (tmp_path / "fig1.png").exists()


def test_diffusivity_compensates_for_the_bias_as_in_figure_1f():
    days = list(patch.QUANTITIES.values())[1]
    products = [k * patch.compensating(days, k) for k in (0.003, 0.01, 0.03)]
    np.testing.assert_allclose(products, 1000, rtol=0.25)


def test_the_corridor_gives_the_papers_findings(tmp_path):
    curves, summary = corridor.main(["--small", "--out", str(tmp_path)])
    without, linked = summary.iloc[:3], summary.loc["high bias, corridor"]
    assert np.all(np.diff([curves[case]["natal"][1:] for case in without.index], axis=0) > 0)
    for column in ("peak share", "lifetime days"):
        assert without[column].idxmax() == "intermediate bias"
        assert linked[column] > 2 * without[column].max()
    assert without["ever reached"].idxmax() == "low bias"
    assert without["peak day"].is_monotonic_increasing
    assert linked["peak day"] < without["peak day"].iloc[1:].min()


@pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
def test_the_butterfly_analysis_shows_the_papers_patterns(tmp_path, capsys):
    estimates, times = butterflies.main(["--small", "--out", str(tmp_path)])
    assert "original map and data are not available" in capsys.readouterr().out
    assert estimates.query("parameter == 'k'")["estimate"].item() < 0.1
    assert times["area_ha"].map(math.log).corr(times["natal"]) > 0.9
    assert times["Lambda"].corr(times["other"]) > 0.8
    assert len(pd.read_csv(tmp_path / "table2.csv")) == 14
    assert len(list(tmp_path.glob("fig[456].png"))) == 3


def test_the_readme_figure_is_small(tmp_path):
    readme_figure.main(["--at", str(examples.folder("meadows") / "values.json"), "--out", str(tmp_path / "new.png")])
    for path in (tmp_path / "new.png", readme_figure.README_FIGURE):
        assert path.stat().st_size < 250_000
        assert Image.open(path).width > 1200
