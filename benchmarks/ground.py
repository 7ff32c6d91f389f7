"""How far D depends on the radius assumed for point traps, and the accuracy and cost of rasters. All is simulated."""

import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve
from shapely import box

import fem_diffusion as fd
from benchmarks.harness import Row
from fem_diffusion.predict.cohort import Cohort
from fem_diffusion.predict.occupancy import site_times
from fem_diffusion.predict.setting import Setting
from fem_diffusion.study.rates import Values

RADIUS, SPACING, BATCH = 1.0, 20.0, 600
TRUTH = {"D": 150.0, "mu": 0.15, "rate": 20.0}
SIDE, CELL = 600, 4
SITES = {"A": box(120, 120, 200, 200), "B": box(360, 160, 440, 240), "C": box(240, 400, 320, 480)}


def trap_study(radius, captures):
    """A batch in the middle of 16 traps, which are emptied after 2, 4, 6 and 8 days."""
    x, y = (SPACING * (np.indices((4, 4)).reshape(2, -1) - 1.5)).tolist()
    sites = pd.DataFrame({"site": list("abcdefghijklmnop"), "x": x, "y": y})
    return fd.Study(
        habitats={"land": box(-200, -200, 200, 200)},
        sites={"file": sites, "radius": radius},
        releases=pd.DataFrame({"batch": ["pink"], "time": 0, "count": BATCH, "x": 0.0, "y": 0.0}),
        captures=captures.assign(batch="pink"),
        traps=sites[["site"]].merge(pd.DataFrame({"start": [0, 2, 4, 6], "end": [2, 4, 6, 8]}), how="cross"),
    )


def radius_rows():
    simulated = trap_study(RADIUS, pd.DataFrame({"time": [2], "site": "f"})).simulate(TRUTH, seed=1)._data.records
    caught = simulated.captures.loc[simulated.captures["time"] > 0, ["time", "site"]]
    for factor in (1, 0.5, 2):
        fit = trap_study(factor * RADIUS, caught).fit()
        found = {row["parameter"]: row for row in fit.estimates + fit.derived}
        measured = "; ".join(
            f"{name} {found[name]['estimate']:.4g} ({found[name]['lower']:.3g} to {found[name]['upper']:.3g})"
            for name in ("D", "mu", "rate", "rate*area")
        )
        yield Row(f"Traps at {factor:g} times their true radius", f"{measured}; loglik {fit.loglik:.2f}", "", None)


def patterns():
    """Rasters with a mean of about 0 and a standard deviation of about 1."""
    y, x = CELL * (np.indices((SIDE // CELL,) * 2) + 0.5)
    rng = np.random.default_rng(0)
    noise, patchy = rng.standard_normal(x.shape), ndimage.gaussian_filter(rng.standard_normal(x.shape), 3)
    return {"smooth": 2 * np.sin(x / 130) * np.cos(y / 170), "patchy": patchy / patchy.std(), "noisy": noise}


def rates_of(canopy):
    return 3000 * np.exp(0.2 * canopy), 0.2 + 0 * canopy, np.exp(0.4 * canopy)


def by_finite_volumes(canopy, split):
    """The days that an animal from A spends in each site, with each cell split into `split` by `split`."""
    D, mu, k = (np.kron(rate[::-1], np.ones((split, split))).ravel() for rate in rates_of(canopy))
    n, width = len(canopy) * split, CELL / split
    step = sparse.diags_array([-np.ones(n - 1), np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n))
    faces = sparse.vstack([sparse.kron(step, sparse.eye_array(n)), sparse.kron(sparse.eye_array(n), step)])
    conductance = sparse.diags_array(2 / (abs(faces) @ (1 / (k * D))) / width**2)
    y, x = (width * (np.indices((n, n)) + 0.5)).reshape(2, -1)
    inside = np.array([(x > w) & (x < e) & (y > s) & (y < t) for w, s, e, t in (one.bounds for one in SITES.values())])
    matrix = (faces.T @ conductance @ faces + sparse.diags_array(k * mu)).tocsc()
    return inside @ (k * spsolve(matrix, inside[0] / inside[0].sum(), permc_spec="MMD_AT_PLUS_A"))


def raster_study(canopy, **tables):
    rasters = {"canopy": {"file": canopy, "west": 0, "north": SIDE, "cell": CELL}}
    return fd.Study(habitats={"land": box(0, 0, SIDE, SIDE)}, sites=SITES, landscape={"rasters": rasters}, **tables)


def raster_rows():
    first = pd.DataFrame({"individual": range(300), "time": np.arange(300) // 75, "site": list(SITES) * 100})
    searches = pd.DataFrame([(day, site) for day in range(8) for site in SITES], columns=["time", "site"])
    plain = raster_study(patterns()["smooth"], captures=first, searches=searches)
    captures = plain.simulate(D=3000, mu=0.2, p=0.5, seed=1)._data.records.captures
    plain, started = raster_study(patterns()["smooth"], captures=captures, searches=searches), time.process_time()
    plain.fit()
    yield Row("A fit without the raster", f"{time.process_time() - started:.1f} s", "", None)
    for name, canopy in patterns().items():
        study = raster_study(canopy, captures=captures, searches=searches)
        landscape = study._data.landscape.using(["canopy"], 0.1)
        values = Values(*rates_of(landscape.classes["canopy"].to_numpy()), np.zeros(len(SITES)))
        ours = site_times(
            Setting(replace(study._data, landscape=landscape), study._evaluator.mesh, Cohort.of(values)), None, "A"
        )
        coarse, fine = by_finite_volumes(canopy, 1), by_finite_volumes(canopy, 2)
        limit = fine + (fine - coarse) / (2**1.5 - 1)  # at the cells' corners the order is between 1 and 2
        error = np.abs(ours.estimate[:, 0] / limit - 1).max()
        measured = f"off by {error:.2%}; stated {ours.accuracy['error']:.2%}; {ours.accuracy['triangles']:,} triangles"
        yield Row(f"Days in each site on a {name} raster", measured, "within 3%", bool(error < 0.03))
        started = time.process_time()
        fit = study.fit(D="~ canopy", k="~ canopy")
        measured = f"{time.process_time() - started:.1f} s; {len(fit.warnings)} warnings"
        yield Row(f"A fit with D and k by the {name} raster", measured, "", None)


def run():
    with warnings.catch_warnings(action="ignore"):
        yield from radius_rows()
        yield from raster_rows()
