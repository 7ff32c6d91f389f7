"""What the estimates of `Study.fit` must not depend on. Each study is simulated from a seed."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from shapely import affinity
from studies import SITES, small_habitats, small_study

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
RULES = {"D": "~ 1", "mu": "~ wing", "k": 0.15}
SEEDS = [1, 2]


@cache
def records(seed):
    study = small_study(300, 6, seed).simulate(D=2500, mu=0.3, k=0.15, p=0.6, seed=seed)
    captures = study.captures[["individual", "time", "site"]]
    wing = np.random.default_rng(seed).choice([18.0, 20.0, 23.0], 300)
    return captures.assign(wing=wing[captures["individual"].str[1:].astype(int)]), study.searches[["time", "site"]]


def fit_of(captures, searches, rules=RULES, **changes):
    return small_study(captures=captures, searches=searches, mesh={}, models={}, **changes).fit(**rules)


@cache
def plain(seed):
    return fit_of(*records(seed))


def assert_same(fit, other, **factors):
    """Within a twentieth of each interval's width on the log scale, which is what the mesh's tolerance allows."""
    assert fit.converged and other.loglik == pytest.approx(fit.loglik, abs=0.1)
    for ours, theirs in zip(fit.estimates, other.estimates, strict=True):
        keys = ("estimate", "lower", "upper")
        expected = np.log([ours[key] * factors.get(ours["parameter"], 1) for key in keys])
        assert np.log([theirs[key] for key in keys]) == pytest.approx(expected, abs=(expected[2] - expected[1]) / 20)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_units_of_length_and_time(seed):
    length, time = 10 ** np.random.default_rng(seed).uniform([-1.5, 0.5], [1.5, 2])

    def scaled(shapes):
        return {name: affinity.scale(shape, length, length, origin=(0, 0)) for name, shape in shapes.items()}

    tables = (table.assign(time=table["time"] * round(time)) for table in records(seed))
    other = fit_of(*tables, habitats=scaled(small_habitats()), sites=scaled(SITES))
    assert_same(plain(seed), other, D=length**2 / round(time), mu=1 / round(time))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_origin_of_a_covariate_and_the_order_of_rows(seed):
    captures, searches = (table.sample(frac=1, random_state=seed) for table in records(seed))
    assert_same(plain(seed), fit_of(captures.assign(wing=2015 + captures["wing"] / 10), searches))


@pytest.mark.parametrize("seed", SEEDS)
def test_an_idle_gap_between_seasons(seed):
    (captures, searches), (later, later_searches) = records(seed), records(seed + 10)

    def apart(gap):
        second = later.assign(time=later["time"] + gap, individual="b" + later["individual"])
        again = later_searches.assign(time=later_searches["time"] + gap)
        return fit_of(pd.concat([captures, second]), pd.concat([searches, again]))

    assert_same(apart(150), apart(3650))


@pytest.mark.parametrize("seed", range(3))
def test_no_other_start_finds_a_better_optimum_without_a_warning(seed):
    study = small_study(50, seed=seed)
    fit = study.fit(k="~ cover", mu="~ sex")
    best = study.fit(k="~ cover", mu="~ sex", starts=4, seed=seed, workers=1)
    assert best.loglik < fit.loglik + 0.1 or {"not_converged", "several_peaks"} & {one.kind for one in fit.warnings}
