"""Engen et al. (2005), rerun: `python scripts/census/engen.py [--real FOLDER] [--out FOLDER]`.

The paper's counts and positions are not public. So colonies are simulated with the parameters of its Table 1, at
made-up positions in their own regions, and analysed as if they were data. With `--real`, the folder that holds
cormorants/, nao/ and everglades/, the analysis also runs on those counts.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from fem_diffusion.census.counts import read_counts
from fem_diffusion.census.synchrony import fit_synchrony, residual_scale, simulate_synchrony
from fem_diffusion.errors import ResultWarning
from fem_diffusion.report import style, synchrony_plots
from fem_diffusion.text import columns, figure

TABLE_1 = pd.DataFrame(
    [
        ("Svartö", "Sweden", 0.37, 0.12, 1972, 0.01, 0.023),
        ("Toft Sø", "Denmark", 0.66, 0.14, 3178, -0.01, 0.167),
        ("Fröstensskärv", "Sweden", 0.88, 0.12, 1422, -0.02, 0.056),
        ("Vorsø", "Denmark", 0.11, 0.04, 4113, 0.02, 0.029),
        ("Svanegrund", "Denmark", 1.06, 0.13, 1260, -0.02, 0.079),
        ("Mågeøerne", "Denmark", 0.81, 0.11, 2048, 0.00, 0.034),
        ("Ormø", "Denmark", 0.38, 0.08, 3698, 0.04, 0.055),
        ("Culpiner See", "Germany", 0.58, 0.17, 416, 0.02, 0.087),
        ("Brændegård", "Denmark", 0.27, 0.07, 4992, 0.04, 0.019),
        ("Dyrefod", "Denmark", 0.69, 0.11, 1453, 0.05, 0.017),
        ("Selenter See", "Germany", 0.87, 0.18, 303, 0.03, 0.242),
        ("Niederhof", "Germany", 0.19, 0.06, 2411, 0.03, 0.068),
        ("Bolzer See", "Germany", 0.22, 0.10, 679, 0.02, 0.075),
        ("Princehof", "Netherlands", 0.87, 0.12, 778, 0.02, 0.044),
        ("Bakkerskooi", "Netherlands", 0.28, 0.10, 961, 0.02, 0.020),
        ("Oostvaardersplassen", "Netherlands", 0.75, 0.12, 5887, 0.04, 0.058),
        ("Naardermeer", "Netherlands", 0.18, 0.14, 3248, -0.01, 0.027),
        ("Hengforden", "Netherlands", 0.53, 0.21, 117, -0.07, 0.170),
        ("Nieuwkoopse", "Netherlands", 0.36, 0.16, 139, 0.03, 0.125),
        ("Brede Water", "Netherlands", 1.41, 0.13, 1252, 0.02, 0.045),
        ("Dordtsche Biesbosch", "Netherlands", 0.66, 0.20, 243, -0.03, 0.340),
        ("Ismaninger Speichersee", "Bavaria", 0.44, 0.08, 123, 0.04, 0.006),
    ],
    columns=["site", "region", "r", "r_sd", "K", "nao", "sigma2"],
)
REGIONS = {
    "Sweden": (16.2, 56.4),
    "Denmark": (10.6, 55.7),
    "Germany": (11.6, 54.0),
    "Netherlands": (5.3, 52.4),
    "Bavaria": (11.7, 48.2),
}
DEMOGRAPHIC_VARIANCE, YEARS, NAO_SD = 0.267, 30, 2.1
TRUTH = {
    "exponential": {"rho0": 0.232, "rho_inf": 0.02, "scale": 152e3},
    "gaussian": {"rho0": 0.197, "rho_inf": 0.02, "scale": 159e3},
}
"""The paper's scales, and its correlations at 5 km (0.225 and 0.197). It says of rho_inf only that it is small."""


def positions():
    """Made-up positions, within about 80 km of the middle of each colony's region."""
    offsets = np.random.default_rng(2005).uniform(-1, 1, (len(TABLE_1), 2)) * (1.2, 0.7)
    lon, lat = (np.array([REGIONS[region] for region in TABLE_1["region"]]) + offsets).T
    return pd.DataFrame({"site": TABLE_1["site"], "lon": lon, "lat": lat})


def simulated(shape, seed):
    """The arguments of `fit_synchrony` for 22 colonies that grow from a tenth of K, under a simulated NAO."""
    nao = np.random.default_rng([seed, 1]).normal(0, NAO_SD, YEARS - 1)
    shared = {"sites": positions(), "demographic_variance": DEMOGRAPHIC_VARIANCE, "shape": shape}
    local = {name: TABLE_1[name].to_numpy() for name in ("r", "K", "sigma2")}
    weather = {"covariates": {"nao": nao}, "effects": {"nao": TABLE_1["nao"].to_numpy()}}
    counts = simulate_synchrony(
        censuses=YEARS, start=local["K"] / 10, seed=seed, **local, **weather, **shared, **TRUTH[shape]
    )
    return {"counts": counts, "covariates": {"time": counts.times[:-1], "nao": nao}, **shared}


def simulated_fit(shape, replicates, seed):
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        arguments = simulated(shape, seed) | {"replicates": replicates, "seed": 10**6 + seed, "workers": 1}
        return fit_synchrony(**arguments, without_covariates=False)


def recovery(shape, datasets, replicates, mapped=map):
    """Each simulated data set's fit, and a table of its estimates with whether each 95% interval holds the truth."""
    truth, rows = TRUTH[shape], []
    fits = list(mapped(partial(simulated_fit, shape, replicates), range(datasets)))
    near, far = truth["rho0"] - truth["rho_inf"], truth["rho_inf"]
    ratio = 100e3 / truth["scale"]
    at_100 = far + near * np.exp(-ratio if shape == "exponential" else -(ratio**2) / 2)
    for fit in fits:
        found = [(name, true, getattr(fit, name), fit.intervals.get(name)) for name, true in truth.items()]
        found.append(("scale, by profile", truth["scale"], fit.scale, fit.intervals["scale_profile"]))
        found.append(("rho at 100 km", at_100, fit.correlation(100e3), fit.correlation_quantiles(100e3).tolist()))
        for name, true, estimate, limits in found:
            lower, upper = limits or (None, None)
            rows.append((name, true, estimate, (lower or 0) <= true <= (np.inf if upper is None else upper)))
    return fits, pd.DataFrame(rows, columns=["name", "truth", "estimate", "covered"]).astype({"estimate": float})


def show_recovery(shape, datasets, replicates):
    fits, table = recovery(shape, datasets, replicates)
    rows = []
    for name, part in table.groupby("name", sort=False):
        values = (part["truth"].iloc[0], *part["estimate"].quantile([0.5, 0.1, 0.9]))
        rows.append([name, *(figure(value, 3) for value in values), f"{part['covered'].mean():.0%}"])
    print(f"\n{shape.capitalize()} correlation: {datasets} simulated data sets, {replicates} replicates each")
    print(columns(["", "truth", "median", "10%", "90%", "coverage"], rows, "<>>>>>"))
    return fits


def show_table_1(fits):
    local = pd.concat(fit.local.merge(fit.effects, on="site") for fit in fits)
    medians = local.groupby("site")[["r", "r_sd", "K", "estimate", "sigma2"]].median().loc[TABLE_1["site"]]
    header, rows = ["site"], [[site] for site in TABLE_1["site"]]
    for theirs, ours in zip(("r", "r_sd", "K", "nao", "sigma2"), medians, strict=True):
        header += [theirs, "ours"]
        for row, published, found in zip(rows, TABLE_1[theirs], medians[ours], strict=True):
            row += [f"{value:.{0 if theirs == 'K' else 3}f}" for value in (published, found)]
    print("\nTable 1, beside the medians of our estimates from the simulated data sets")
    print(columns(header, rows, "<" + ">" * 10))
    print(f"The NAO's mean share of the variance: theirs 9.3%, ours {local['explained'].mean():.1%}")


def show_equation_11():
    gamma = np.linspace(0.001, 1.15, 1150)
    factor = residual_scale(0, migration=1, regulation=gamma) ** 2
    print(
        f"\nEq. 11, the coefficient of M for γ up to 1.15: theirs within 5% of 1, ours {factor.min():.3f} to "
        f"{factor.max():.3f} (the largest at γ = {gamma[factor.argmax()]:.2f})"
    )


def draw_figures(replicates, out):
    drawn = style.figure(10, 11)
    grid = drawn.subplots(3, 2)
    for shape, (top, middle, bottom) in zip(TRUTH, grid.T, strict=True):
        fit = fit_synchrony(**simulated("exponential", 0) | {"shape": shape}, replicates=replicates)
        synchrony_plots.plot_correlation(fit, ax=top)
        synchrony_plots.plot_scale(fit, ax=middle)
        options = {"sizes": (10_000, 500, 100, 20), "sigma2": 0.005, "demographic_variances": (0.267, 0.4)}
        synchrony_plots.plot_residual_correlation(fit, ax=bottom, **options)
    drawn.suptitle("Figs. 2 to 4, for simulated colonies")
    style.save(drawn, out / "engen-figures.png")


def real_fits(folder, replicates):
    """The cormorants' local fits, and the whole analysis of great egrets, which borrow their demographic variance."""
    shared = {"demographic_variance": DEMOGRAPHIC_VARIANCE, "replicates": replicates}
    nao = folder / "nao" / "nao_cpc_monthly.csv"
    yield "cormorants", fit_synchrony(folder / "cormorants" / "counts.csv", covariates=nao, **shared)
    egrets = read_counts(folder / "everglades" / "maxcounts.csv", where={"species": "greg"})
    colonies = folder / "everglades" / "colonies.csv"
    yield "egrets", fit_synchrony(egrets, sites=colonies, min_count=2, min_steps=14, **shared)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=40, help="simulated data sets for each shape (default: 40)")
    parser.add_argument("--replicates", type=int, default=200, help="of each bootstrap (default: 200)")
    parser.add_argument("--real", type=Path, metavar="FOLDER", help="the folder of real counts")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="draw the figures into this folder")
    args = parser.parse_args(argv)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        fits = [fit for shape in TRUTH for fit in show_recovery(shape, args.datasets, args.replicates)]
        show_table_1(fits)
        show_equation_11()
        if args.out:
            draw_figures(args.replicates, args.out)
        for name, fit in real_fits(args.real, args.replicates) if args.real else ():
            print(f"\nReal counts: {name}\n\n{fit}")
            if args.out:
                style.save(synchrony_plots.plot_synchrony(fit), args.out / f"engen-{name}.png")


if __name__ == "__main__":
    main()
