"""The parametric bootstrap of the synchrony analysis, and its files."""

import numpy as np
import pandas as pd
import pytest
from colonies import colonies, fitted

from fem_diffusion.api.batches import merge
from fem_diffusion.census import load_result
from fem_diffusion.errors import InputError


@pytest.fixture(scope="module")
def data():
    return colonies(count=6, gaps=0.05) | {"without_covariates": True, "workers": 1}


@pytest.fixture(scope="module")
def whole(data):
    return fitted(data, replicates=50, seed=7)


def test_the_spread_is_what_theory_gives():
    arguments = colonies(count=10, censuses=120)
    fit = fitted(arguments, replicates=200, workers=1)
    np.testing.assert_allclose(fit.effects["sd"], fit.effects["se"], rtol=0.2)
    variance = fit.residuals.groupby("site")["variance"].mean()
    np.testing.assert_allclose(fit.local["sigma2_sd"], variance * np.sqrt(2 / 119), rtol=0.2)
    lower, median, upper = fit.correlation_quantiles(20e3, (0.025, 0.5, 0.975))
    assert median == pytest.approx(fit.correlation(20e3), abs=0.03)
    assert 0.1 < upper - lower < 0.35
    for name in ("rho0", "scale"):
        assert fit.intervals[name][0] < getattr(fit, name) < (fit.intervals[name][1] or np.inf)


def test_the_limits_of_the_correlation_at_no_distance_are_those_of_rho0(whole):
    assert whole.correlation_quantiles(0).tolist() == pytest.approx(whole.intervals["rho0"])


def test_the_seed_decides_the_replicates(data, whole):
    assert len(whole.replicates) == len(whole.without_covariates.replicates) == 50
    pd.testing.assert_frame_equal(fitted(data, replicates=10, seed=7).replicates, whole.replicates[:10])
    assert not fitted(data, replicates=10, seed=8).replicates.equals(whole.replicates[:10])
    assert any("are few" in text for text in whole.warnings)


def test_a_run_is_taken_further_from_its_file_and_loads_again(data, whole, tmp_path):
    out = tmp_path / "run.h5"
    fitted(data, replicates=10, seed=7, out=out)
    assert fitted(data, replicates=50, seed=7, out=out).to_dict() == whole.to_dict()
    loaded = load_result(out)
    assert (loaded.to_dict(), repr(loaded)) == (whole.to_dict(), repr(whole))
    with pytest.raises(InputError, match="other data"):
        fitted(data, replicates=50, seed=7, out=out, demographic_variance=0.1)


def test_shards_merge_into_the_whole_run(data, whole, tmp_path):
    files = [tmp_path / f"{i}.h5" for i in range(4)]
    parts = [fitted(data, replicates=50, seed=7, out=file, shard=f"{i + 1}/4") for i, file in enumerate(files)]
    assert [len(part.replicates) for part in parts] == [20, 20, 10, 0]
    assert all("This shard holds" in part.warnings[-1] for part in parts)
    merge(files, tmp_path / "all.h5")
    assert fitted(data, replicates=50, seed=7, out=tmp_path / "all.h5").to_dict() == whole.to_dict()


def test_a_fit_without_a_bootstrap_loads_again(data, tmp_path):
    fit = fitted(data, out=tmp_path / "fit.h5", covariates=None)
    loaded = load_result(tmp_path / "fit.h5")
    assert (loaded.to_dict(), loaded.correlation(1e4)) == (fit.to_dict(), fit.correlation(1e4))
    with pytest.raises(InputError, match="no bootstrap"):
        loaded.correlation_quantiles(1e4)
