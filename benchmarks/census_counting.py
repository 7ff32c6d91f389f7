"""The state-space method of `census dispersal`, on counts simulated here with error, gaps and shared weather."""

import time
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from benchmarks.harness import Row
from fem_diffusion import ResultWarning, census

COVERAGE = "90–99%"


@dataclass(frozen=True)
class Recipe:
    """x[t + 1] = (a x[t] + noise)(I + m C) on a ring, with noise of SD 10. A count is 200 + x + error, rounded."""

    sites: int = 12
    censuses: int = 60
    a: float = 0.6
    m: float = 0.2
    error: float = 0.0
    weather: float = 0.0
    """The noise's correlation is this times exp(-d / 3), for sites d steps apart."""
    missing: float = 0.0
    scattered: bool = False
    """Sites at random with a distance kernel, and noise whose SD differs between them, as the model does not allow."""

    def __call__(self, rng):
        layout, apart, spread = self._places(rng)
        correlation = np.where(np.eye(self.sites), 1, self.weather * np.exp(-apart / 3))
        noise = spread * (rng.standard_normal((100 + self.censuses, self.sites)) @ np.linalg.cholesky(correlation).T)
        x, step = np.zeros(noise.shape), np.eye(self.sites) + self.m * layout.matrix
        for t in range(len(x) - 1):
            x[t + 1] = (self.a * x[t] + noise[t]) @ step
        values = np.round(200 + x[100:] + self.error * rng.standard_normal(x[100:].shape))
        values.flat[rng.choice(values.size, round(self.missing * values.size), replace=False)] = np.nan
        return census.Counts(tuple(map(str, range(self.sites))), np.arange(float(self.censuses)), values), layout

    def _places(self, rng):
        if self.scattered:
            apart = distances(rng, self.sites, 6)
            return census.Connectivity.from_distances(apart, scale=1), apart, 10 * rng.lognormal(0, 0.3, self.sites)
        steps = np.abs(np.arange(self.sites) - np.arange(self.sites)[:, None])
        return census.Connectivity.ring(self.sites), np.minimum(steps, self.sites - steps), 10


def distances(rng, sites, side):
    points = rng.uniform(0, side, (sites, 2))
    return np.linalg.norm(points[:, None] - points, axis=2)


def fits(recipe, count, seed, **options):
    """A row for each data set."""
    rows = []
    for rng in np.random.default_rng(seed).spawn(count):
        counts, layout = recipe(rng)
        start = time.process_time()
        fit = census.fit_dispersal(counts, layout, replicates=200, workers=1, **options)
        rows.append(
            {
                "a": fit.a,
                "covers a": fit.a_lower <= recipe.a <= fit.a_upper,
                "covers m": fit.m_lower <= recipe.m <= fit.m_upper,
                "claims": fit.m_lower > 0,
                "warned": bool(fit.warnings),
                "seconds": time.process_time() - start,
            }
        )
    return pd.DataFrame(rows)


def share(job, found, target, low=0.0, high=1.0):
    return Row(job, f"{np.mean(found):.1%} of {len(found)}", target, low <= np.mean(found) <= high if target else None)


def coverage(case, found):
    return [share(f"{case}: covers {name}", found[f"covers {name}"], COVERAGE, 0.9, 0.99) for name in ("a", "m")]


def without_dispersal():
    recipe, case = Recipe(m=0, error=10, weather=0.9), "m = 0, counting error and shared weather"
    found = fits(recipe, 300, 1)
    yield share(f"{case}: claims dispersal", found["claims"], "at most 10%", high=0.1)
    yield from coverage(case, found)
    yield Row("One such fit, 12 sites by 60 censuses", f"{found['seconds'].median():.2f} s", "", None)
    paper = fits(recipe, 60, 1, method="yule-walker")
    yield share("The same by the paper's estimator: claims dispersal", paper["claims"], "")
    yield share("  and without a warning", paper["claims"] & ~paper["warned"], "")
    rough = fits(replace(recipe, scattered=True, error=7), 150, 2)
    yield share(
        "m = 0, scattered sites of unequal variance: claims dispersal", rough["claims"], "at most 10%", high=0.1
    )
    best = [
        census.compare_connectivities(recipe(rng)[0], ["ring", "island"]).table.set_index("connectivity")["aic"]
        for rng in np.random.default_rng(3).spawn(80)
    ]
    misled = [aic["no dispersal"] > aic.min() + 2 for aic in best]
    yield share("m = 0: compare puts a layout over 2 AIC ahead", misled, "at most 10%", high=0.1)


def with_dispersal():
    yield from coverage("m = 0.2, counting error and shared weather", fits(Recipe(error=10, weather=0.9), 250, 4))
    gaps = fits(Recipe(sites=20, censuses=40, a=0.7, m=0.3, error=5, missing=0.05), 200, 5)
    yield from coverage("5% missing, with counting error", gaps)
    yield Row("One such fit, 20 sites by 40 censuses", f"{gaps['seconds'].median():.2f} s", "", None)
    for seed, (case, error) in enumerate({"50 sites by 12 censuses": 0, "The same with counting error": 5}.items(), 6):
        found = fits(Recipe(sites=50, censuses=12, a=0.5, error=error), 250, seed)
        yield from coverage(case, found)
        bias = found["a"].mean() - 0.5
        yield Row(f"{case}: bias of a", f"{bias:+.3f} ± {found['a'].sem():.3f}", "under 0.05", abs(bias) < 0.05)
    for m, target in ((0.2, ""), (0.3, "most"), (0.4, "most")):
        recipe, case = Recipe(m=m, weather=0.9), f"m = {m}, exact counts and shared weather: found, unwarned"
        found, paper = fits(recipe, 100, 8), fits(recipe, 40, 8, method="yule-walker")
        yield share(case, found["claims"] & ~found["warned"], target, low=0.5)
        yield share("  found by the paper's estimator", paper["claims"], "")


def extensions():
    ring, covered = census.Connectivity.ring(12), []
    for seed in range(100):
        counts = census.simulate_dispersal(
            ring, a=0.6, m=0.5, censuses=60, counting_error=3, continuous=True, seed=seed
        )
        fit = census.fit_dispersal(counts, ring, continuous=True)
        covered.append({"covers a": fit.a_lower <= 0.6 <= fit.a_upper, "covers m": fit.m_lower <= 0.5 <= fit.m_upper})
    yield from coverage("Continuous time", pd.DataFrame(covered))
    covered = []
    for seed in range(60):
        apart = distances(np.random.default_rng(seed), 20, 10_000)
        layout = census.Connectivity.from_distances(apart, scale=1500)
        counts = census.simulate_dispersal(layout, a=0.8, m=0.5, censuses=100, counting_error=3, seed=seed)
        fit = census.fit_dispersal(counts, apart, scale="estimate")
        covered.append(
            ((fit.scale_lower or 0) <= 1500 <= (fit.scale_upper or np.inf), fit.m_lower <= 0.5 <= fit.m_upper)
        )
    for name, found in zip(("the scale", "m"), np.transpose(covered), strict=True):
        yield share(f"A kernel's scale estimated: covers {name}", found, "at least 88%", low=0.88)


def run():
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        return [*without_dispersal(), *with_dispersal(), *extensions()]
