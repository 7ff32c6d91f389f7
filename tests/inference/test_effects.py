"""Random effects, against quadrature and a plain Laplace approximation of the closed form of one closed site."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from closed_sites import each_loglik, histories_of, row, study_of
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from studies import likelihood_of, small_records, small_study

import fem_diffusion as fd
from fem_diffusion.errors import InputError
from fem_diffusion.inference.objective.expansion import Expansion
from fem_diffusion.inference.objective.transform import Transform
from fem_diffusion.inference.results import quantities
from fem_diffusion.readers.correlation import tree_correlation
from fem_diffusion.readers.writer import write_study
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design
from fem_diffusion.study.scales import Scales

SPECIES = np.arange(480) % 12
NAMES = np.array([f"s{i:02}" for i in range(12)])
YEAR = np.arange(480) // 96
EFFECTS = 0.6 * np.random.default_rng(2).standard_normal(12) + np.repeat([-0.5, 0.5], 6)
CAUGHT = histories_of(-1.2 + EFFECTS[SPECIES], np.array([-0.8, 1.2, 0.3, -0.3, 0.9])[YEAR])
MEMBER = np.eye(12)[SPECIES]
RANDOM = {"D": 1000, "mu": "~ (1 | species)", "p": 0.55}
TREE = f"(({','.join(f'{name}:1' for name in NAMES[:6])}):3,({','.join(f'{name}:1' for name in NAMES[6:])}):3);"
GRID = np.linspace(-12, 2, 2801)
BY_SPECIES = each_loglik(CAUGHT, GRID[:, None], np.log(0.55 / 0.45)) @ MEMBER


@pytest.fixture(scope="module")
def study():
    models = {"random": RANDOM, "pooled": RANDOM | {"mu": "~ 1"}}
    return study_of(CAUGHT, models, species=NAMES[SPECIES], year=2000.0 + YEAR, team=np.arange(480) // 12 % 8 * 1.0)


@pytest.fixture(scope="module")
def fit(study):
    return study.fit()


def weights(mean, sd):
    """(grid, species): the log of the integrand over each species' log mu."""
    normal = -(((GRID - mean) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi) / (GRID[1] - GRID[0]))
    return BY_SPECIES + normal[:, None]


def integrated(mean, sd):
    return logsumexp(weights(mean, sd), axis=0).sum()


def laplace_by_species(mean, sd):
    logs = weights(mean, sd)
    top = logs[1:-1].argmax(axis=0) + 1
    below, at, above = (logs[top + step, np.arange(12)] for step in (-1, 0, 1))
    bend = 2 * at - below - above
    return at + (above - below) ** 2 / (8 * bend) + np.log(2 * np.pi / bend) / 2


def test_the_fit_is_that_by_quadrature(fit):
    best = minimize(lambda x: -integrated(*x), [-1, 0.5], bounds=[(-3, 0), (0.1, 2)])
    laplace = laplace_by_species(*best.x).sum()
    assert fit.converged and fit.loglik == pytest.approx(laplace, abs=0.02)
    assert laplace == pytest.approx(-best.fun, abs=0.15)  # the approximation's own error, about 0.01 a species
    assert fit.aic == 4 - 2 * fit.loglik
    spread = row(fit.estimates, "sd(mu)", group="species")
    assert [np.log(row(fit.estimates, "mu")["estimate"]), spread["estimate"]] == pytest.approx(best.x, abs=0.01)
    for limit in (spread["lower"], spread["upper"]):
        assert minimize(lambda x, sd=limit: -integrated(x[0], sd), [-1]).fun - best.fun == pytest.approx(1.92, abs=0.3)
    own = [np.log(row(fit.groups, "mu", species=name)["estimate"]) for name in NAMES]
    assert own == pytest.approx(GRID[weights(*best.x).argmax(axis=0)], abs=0.03)
    assert fit.values({"species": "s03"})["mu"]["land"] == pytest.approx(np.exp(own[3]))


def test_the_posterior_is_that_by_quadrature(fit):
    pytest.importorskip("nutpie")
    with warnings.catch_warnings(action="ignore", category=fd.ResultWarning):  # of so few draws
        posterior = fit.sample(chains=2, draws=300, tune=60, workers=1)
    prior, means, sds = posterior.priors["mu"], np.linspace(-2.6, 0.2, 29), np.linspace(0.2, 2, 37)
    logs = np.array([[integrated(mean, sd) for sd in sds] for mean in means])
    mass = softmax(logs - sds**2 / 2 - ((means[:, None] - np.log(prior["median"])) / prior["sd"]) ** 2 / 2)
    drawn = posterior.draws
    assert drawn["sd(mu) (group = species)"].mean() == pytest.approx(mass.sum(axis=0) @ sds, abs=0.05)
    assert np.log(drawn["mu"]).mean() == pytest.approx(mass.sum(axis=1) @ means, abs=0.06)
    assert posterior.accuracy["error"] < 0.1


def plain_laplace(mean_mu, mean_p, root):
    """For effects of the species on mu and of the year on p, which are `root` times standard normals."""
    on_mu, on_p = MEMBER @ root[:12], np.eye(5)[YEAR] @ root[12:]
    z, h = np.zeros(17), 1e-4
    for _ in range(12):
        f = {
            (i, j): each_loglik(CAUGHT, mean_mu + on_mu @ z + i * h, mean_p + on_p @ z + j * h)
            for i in (-1, 0, 1)
            for j in (-1, 0, 1)
        }
        slope = ((f[1, 0] - f[-1, 0]) @ on_mu + (f[0, 1] - f[0, -1]) @ on_p) / (2 * h) - z
        cross = on_mu.T * (f[1, 1] - f[1, -1] - f[-1, 1] + f[-1, -1]) / 4 @ on_p
        bend = on_mu.T * (f[1, 0] - 2 * f[0, 0] + f[-1, 0]) @ on_mu + on_p.T * (f[0, 1] - 2 * f[0, 0] + f[0, -1]) @ on_p
        precision = np.eye(17) - (bend + cross + cross.T) / h**2
        z += np.linalg.solve(precision, slope)
    return f[0, 0].sum() - z @ z / 2 - np.linalg.slogdet(precision)[1] / 2


def test_crossed_effects_with_a_tree_are_at_the_optimum_of_a_plain_laplace_approximation(study, tmp_path):
    fit = study.fit(D=1000, mu="~ (1 | species)", p="~ (1 | year)", correlation={"species": TREE})
    related = np.kron(np.eye(2), np.full((6, 6), 0.75)) + 0.25 * np.eye(12)

    def loglik(mean_mu, mean_p, sd_mu, sd_p, signal):
        root = np.eye(17) * sd_p
        root[:12, :12] = sd_mu * np.linalg.cholesky(signal * related + (1 - signal) * np.eye(12))
        return plain_laplace(mean_mu, mean_p, root)

    rows = [("sd(mu)", "species"), ("sd(p)", "year"), ("signal", "species")]
    at = [one["estimate"] for one in fit.coefficients] + [row(fit.estimates, a, group=b)["estimate"] for a, b in rows]
    assert fit.loglik == pytest.approx(loglik(*at), abs=0.05)
    for move in np.vstack([np.eye(5), -np.eye(5)]):
        assert loglik(*np.clip(at + 0.1 * move, [-9, -9, 0, 0, 0], [9, 9, 9, 9, 1])) < loglik(*at) + 0.003
    fit.save(tmp_path / "fit.h5")
    assert fd.Fit.load(tmp_path / "fit.h5").to_dict() == fit.to_dict()


def test_a_spread_of_zero_is_an_answer():
    caught = np.tile(CAUGHT[:60], (6, 1))
    study = study_of(caught, species=NAMES[np.arange(360) // 60])
    with pytest.warns(fd.ResultWarning, match=r"sd\(mu\) is 0"):
        fit = study.fit(D=1000, mu="~ (1 | species)")
    spread, pooled = row(fit.estimates, "sd(mu)", group="species"), study.fit()
    assert fit.converged and spread["estimate"] == spread["lower"] == 0 < spread["upper"] < 0.5
    assert fit.loglik == pytest.approx(pooled.loglik, abs=0.01)


def test_a_spread_is_tested_on_its_boundary(study):
    (test,) = study.compare(workers=1).tests
    assert (test["null"], test["df"]) == ("pooled", 1) and test["p_value"] < 1e-6


@pytest.mark.parametrize(
    ("loglik", "within"),
    [(lambda *x: laplace_by_species(*x).sum(), 0.1), (integrated, 0.2)],
    ids=["laplace", "quadrature"],  # the second adds the approximation's own error, which grows with the spread
)
def test_the_profile_is_that_of_the_closed_form(fit, loglik, within):
    def highest(function, start):
        return -minimize(lambda x: -function(*x), start, method="Nelder-Mead").fun

    best = highest(loglik, [-1, 0.8])
    mu, spread = fit.profile(["mu", "sd(mu)"], workers=1).estimates
    for side in ("lower", "upper"):
        with_sd = highest(lambda mean, sd=spread[side]: loglik(mean, sd), [-1])
        with_mean = highest(lambda sd, limit=mu[side]: loglik(np.log(limit), sd), [0.8])
        assert [best - with_sd, best - with_mean] == pytest.approx([1.92, 1.92], abs=within)


@pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
def test_the_bootstrap_draws_whole_species(fit):
    found = fit.bootstrap(10, seed=3, workers=1)
    assert found.failed == 0 and "whole levels of species" in str(found)
    for child, (_, drawn) in zip(np.random.SeedSequence(3).spawn(10), found.draws.iterrows(), strict=True):
        count = np.bincount(np.random.default_rng(child).integers(12, size=12), minlength=12)
        best = minimize(lambda x, count=count: -laplace_by_species(*x) @ count, [-1, 0.5], method="Nelder-Mead")
        height = laplace_by_species(np.log(drawn["mu"]), drawn["sd(mu) (group = species)"]) @ count
        assert height == pytest.approx(-best.fun, abs=0.04)


def test_an_unknown_group_is_refused(fit):
    with pytest.raises(InputError, match="no species 's3'"):
        fit.values({"species": "s3"})


def test_the_plot_names_every_group(fit):
    pytest.importorskip("matplotlib")
    assert sorted(label.get_text() for label in fit.plot().axes[0].get_yticklabels()) == list(NAMES)


def test_groups_solved_apart_give_the_same_gradients_and_k_stays_1_in_the_reference():
    captures = small_records()[0]
    study = small_study(captures=captures.assign(species=NAMES[captures["individual"].str[1:].astype(int) % 3]))
    likelihood = likelihood_of(study, Model(D="~ (1 | species)", k="~ cover + (1 | species)"))
    design = likelihood.design
    theta = design.constant(D=9, mu=-2, k=-2) + 0.3 * np.random.default_rng(0).standard_normal(design.size)
    log_k, meadow = design.rates(theta).k[:, 0], list(study.habitats).index("meadow")
    assert not log_k[:, meadow].any() and len(np.unique(np.delete(log_k, meadow, axis=1).round(9))) == 3

    def elsewhere(task, items):
        return map(pickle.loads(pickle.dumps(task)), items)

    transform = Transform.of(design, Scales.of(study._data))
    here, apart = (Expansion.measure(likelihood, transform, theta, None, how).measured for how in (None, elsewhere))
    assert apart == pytest.approx(here, abs=1e-6)


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"mu": "~ (year | species)"}, "is an intercept"),
        ({"mu": "~ year * (1 | species)"}, "term of its own"),
        ({"mu": "~ (1 | species):year"}, "term of its own"),
        ({"mu": "~ (1 | specie)"}, "specie.*species"),
        ({"mu": "~ species + (1 | species)"}, "Keep one"),
        ({"k": "~ (1 | species)"}, r"habitat \+ \(1 \| species\)"),
        ({"mu": "~ (1 | species)", "correlation": {"species": {"s00": {}}}}, "no species s01"),
        ({"correlation": {"species": {}}}, "no formula has"),
    ],
)
def test_a_random_effect_without_a_meaning_is_refused(study, rules, words):
    with pytest.raises(InputError, match=words):
        Design(study._data, Model(**rules), "m")


def test_a_tree_gives_the_correlation_of_brownian_motion():
    found = tree_correlation("[&R] (('Aus bus':1,c_d:1)95:3,\n(e:2,f:0.5e1):2)root:7;", "t")
    assert list(found) == ["Aus bus", "c_d", "e", "f"]
    assert found.to_numpy()[[0, 0, 2], [1, 2, 3]] == pytest.approx([0.75, 0, 2 / np.sqrt(4 * 7)])


@pytest.mark.parametrize(
    "tree", ["((a,b),c", "(a,b));", "(a:1,b);", "(a:x,b:1);", "(a,,b);", "(a,b);(c,d);", "(a:-1,b:1);"]
)
def test_a_broken_tree_is_refused(tree):
    with pytest.raises(InputError, match="the tree"):
        tree_correlation(tree, "t")


def test_a_matrix_and_its_tree_give_one_model_which_a_written_study_keeps(tmp_path):
    matrix = tree_correlation(TREE, "t")
    matrix.iloc[::-1].to_csv(tmp_path / "matrix.csv")
    (tmp_path / "tree.nwk").write_text(TREE)
    models = {name: RANDOM | {"correlation": str(tmp_path / name)} for name in ("matrix.csv", "tree.nwk")}
    study = study_of(CAUGHT, models, species=NAMES[SPECIES])
    assert study.models["matrix.csv"] == study.models["tree.nwk"]
    assert fd.Study.load(write_study(study._data, tmp_path / "copy")).models == study.models
    with pytest.raises(InputError, match="the same both ways"):
        study.fit(**RANDOM, correlation=pd.DataFrame(np.tril(matrix), NAMES, NAMES))


def test_every_group_and_class_has_its_rows_beside_covariates_that_differ_for_each_animal():
    wing, mass = np.random.default_rng(0).normal(size=(2, 480))
    data = study_of(CAUGHT, species=NAMES[SPECIES], wing=wing, mass=mass)._data
    design = Design(data, Model(mu="~ wing + (1 | species)", p="~ class", classes=2, share="~ wing + mass"), "m")
    theta, own = np.random.default_rng(1).normal(size=design.size), quantities.of_groups(design)
    assert [one.where["species"] for one in own] == list(NAMES)
    assert own[5].natural(own[5].link(theta)) == pytest.approx(design.values(theta, own[5].where).mu[0])
    shares = [one.natural(one.link(theta)) for one in quantities.parameters(design) if one.parameter == "share"]
    assert len(shares) and np.reshape(shares, (-1, 2)).sum(axis=1) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
def test_a_few_species_that_do_not_differ_settle_on_a_small_spread():
    rng, sites = np.random.default_rng(0), list("ABC")
    first = {"time": rng.integers(1, 4, 150), "site": rng.choice(sites, 150), "species": rng.choice(NAMES[:6], 150)}
    traps = pd.DataFrame(
        [(site, day - 1, day) for day in range(1, 7) for site in sites], columns=["site", "start", "end"]
    )
    captures = pd.DataFrame(first).assign(individual=[f"a{i}" for i in range(150)])
    study = small_study(captures=captures, traps=traps, searches=None, models={})
    study = study.simulate(D=8000, mu=0.12, k={"meadow": 1, "field": 0.15, "wood": 0.15}, rate=0.8, seed=5)
    fit = study.fit(k="~ cover", mu="~ (1 | species)", workers=1)
    assert fit.converged and row(fit.estimates, "sd(mu)", group="species")["estimate"] < 0.5
