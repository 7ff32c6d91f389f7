"""Dispersal from counts, against the paper's equations written out plainly. All counts are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from fem_diffusion import InputError, ResultWarning, census
from fem_diffusion.census import Connectivity
from scripts.census import schneeberger_jansen

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
QUICK = {"replicates": 200, "workers": 1}
ONE_WAY = Connectivity.from_graph([(i, (i + 1) % 5) for i in range(5)], directed=True)


def table(values):
    frame = pd.DataFrame(values).rename(columns=str).rename_axis(index="time", columns="site")
    return frame.stack().rename("count").reset_index()


def equation_7(C, a, m, censuses, seed=0):
    rng, x = np.random.default_rng(seed), np.zeros((censuses + 50, len(C)))
    for t in range(len(x) - 1):
        x[t + 1] = (a * x[t] + rng.standard_normal(len(C))) @ (np.eye(len(C)) + m * C)
    return 100 + 5 * x[50:]


def test_the_eigenvalues_of_a_ring_a_chain_and_a_torus():
    ring, chain = (np.cos(turn * np.pi * np.arange(6) / 6) - 1 for turn in (2, 1))
    assert Connectivity.ring(6).eigenvalues == pytest.approx(np.sort(ring)[::-1], abs=1e-12)
    assert Connectivity.chain(6).eigenvalues == pytest.approx(chain, abs=1e-12)
    torus = np.sort(np.add.outer(ring, ring).ravel() / 2)[::-1]
    assert Connectivity.lattice(6, 6, torus=True).eigenvalues == pytest.approx(torus, abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_any_layout_keeps_equal_densities_equal_and_loses_no_animal(seed):
    rng = np.random.default_rng(seed)
    points, sizes = rng.random((7, 2)), rng.uniform(1, 4, 7)
    layout = Connectivity.from_distances(np.linalg.norm(points[:, None] - points, axis=2), scale=0.3, sizes=sizes)
    assert np.abs([layout.matrix.sum(axis=0), layout.matrix @ sizes]).max() < 1e-12
    assert (np.eye(7) + layout.largest_m * layout.matrix).min() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "matrix", [[[-1, 1], [0.2, -0.2]], [[0, -1], [-1, 0]], [[0, 1, 0], [1, 0, 1]], [[0, 0], [0, 0]]]
)
def test_a_matrix_that_breaks_the_papers_conditions_is_refused(matrix):
    with pytest.raises(InputError, match="matrix"):
        Connectivity.from_matrix(matrix)


def test_the_estimates_are_the_regression_of_the_yule_walker_estimates():
    C = Connectivity.chain(6).matrix
    values = equation_7(C, 0.6, 0.3, 400)
    eigenvalues, B = np.linalg.eigh(C)
    psi = (values - values.mean()) @ B
    slope, a = np.polyfit(eigenvalues, (psi[1:] * psi[:-1]).sum(axis=0) / (psi[:-1] ** 2).sum(axis=0), 1)
    fit = census.fit_dispersal(table(values), "chain", method="yule-walker", centre="overall", **QUICK)
    assert (fit.a, fit.m) == pytest.approx((a, slope / a), rel=1e-8)


@pytest.mark.parametrize("intervals", ["profile", "bootstrap", "monte-carlo"])
@pytest.mark.parametrize(
    "layout", [Connectivity.ring(8), Connectivity.lattice(2, 3), ONE_WAY], ids=["ring", "lattice", "complex"]
)
def test_the_truth_is_recovered(layout, intervals):
    fit = census.fit_dispersal(
        table(equation_7(layout.matrix, 0.7, 0.25, 3000)), layout.matrix, intervals=intervals, **QUICK
    )
    assert (fit.a, fit.m) == pytest.approx((0.7, 0.25), abs=0.035)
    assert fit.m_lower < fit.m < fit.m_upper < fit.m_lower + 0.09
    assert fit.p_value < 0.01 and fit.warnings == ()


def test_counts_in_unequal_patches_are_turned_into_densities():
    sizes = np.array([1.0, 3, 2, 5, 1.5])
    counts = table(equation_7(Connectivity.chain(5, sizes=sizes).matrix, 0.7, 0.2, 5000) * sizes)
    assert census.fit_dispersal(counts, "chain", sizes=sizes, **QUICK).m == pytest.approx(0.2, abs=0.025)
    with pytest.warns(ResultWarning, match="give `sizes`"):
        census.fit_dispersal(counts, "chain", **QUICK)


def test_the_simulator_has_the_stationary_covariance_of_equation_7():
    P = np.eye(4) + 0.4 * Connectivity.chain(4).matrix
    values = census.simulate_dispersal(Connectivity.chain(4), a=0.6, m=0.4, sigma=1, censuses=30_000).values
    assert np.cov(values.T) == pytest.approx(P @ P @ np.linalg.inv(np.eye(4) - 0.36 * P @ P), abs=0.04)


def test_a_gap_is_reported_and_a_trend_earns_a_warning():
    values = equation_7(Connectivity.ring(5).matrix, 0.5, 0.2, 120)
    assert any(
        "left out 1 census" in note
        for note in census.fit_dispersal(table(values).drop(203), "ring", method="yule-walker", **QUICK).notes
    )
    with pytest.warns(ResultWarning, match="trend"):
        census.fit_dispersal(table(values + np.arange(120)[:, None]), "ring", method="yule-walker", **QUICK)


def test_the_likelihood_is_the_normal_density_and_picks_the_true_layout():
    C = Connectivity.ring(6).matrix
    values = equation_7(C, 0.7, 0.3, 500)
    found = census.compare_connectivities(table(values), ["chain", "ring", "island"], noise="independent")
    best, x = found.table.iloc[0], values - values.mean(axis=0)
    P = np.eye(6) + best["m"] * C
    misses = x[1:] - best["a"] * x[:-1] @ P
    variance = np.mean((misses @ np.linalg.inv(P)) ** 2)
    assert "ring" in found.best and best["m_lower"] < 0.3 < best["m_upper"]
    assert best["loglik"] == pytest.approx(multivariate_normal(cov=variance * P.T @ P).logpdf(misses).sum(), abs=1e-4)


def test_two_species_and_density_dependence_are_recovered():
    A, M, ring = np.array([[0.6, -0.2], [0.15, 0.7]]), np.array([[0.3, 0.0], [0.1, 0.15]]), Connectivity.ring(8)
    fit = census.fit_structured_dispersal(
        census.simulate_structured_dispersal(ring, A=A, M=M, censuses=4000), ring, **QUICK
    )
    assert np.abs([fit.A - A, fit.M - M]).max() < 0.035
    counts = census.simulate_dispersal(ring, a=0.7, m=0.2, sigma=1, density_dependence=[0.03], censuses=8000)
    assert census.fit_density_dependent_dispersal(counts, ring, **QUICK).M[0] == pytest.approx([0.2, 0.03], abs=0.012)


def test_power_is_the_tests_size_without_dispersal_and_the_spread_falls_as_the_root_of_time():
    found = census.dispersal_power(
        Connectivity.ring(8), a=0.7, m=[0, 0.2], censuses=[200, 800], replicates=600, workers=1
    )
    rows = found.table.set_index(["m", "censuses"])
    assert rows.loc[0, "power"].to_numpy() == pytest.approx(0.05, abs=0.03)
    assert rows.loc[(0.2, 200), "power"] > 0.99
    assert rows.loc[(0.2, 200), "sd"] / rows.loc[(0.2, 800), "sd"] == pytest.approx(2, rel=0.2)


def test_the_papers_experiments_agree_with_theory_and_with_what_it_found():
    for _, _, _, _, ours, theory, by_hand in schneeberger_jansen.table_1(150):
        assert ours == pytest.approx(theory, rel=0.35) and by_hand > 0.9 * ours
    rows = {row[0]: row for row in schneeberger_jansen.robustness(100)}
    _, a, m, width, *_ = rows["Two links overlooked"]
    assert abs(a) < 0.05 and m < -0.3 and width < -0.25
    assert abs(rows["Pairs of patches share their noise"][2]) < 0.2
    assert len(schneeberger_jansen.figure_6(20).axes) == 2
