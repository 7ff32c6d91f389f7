"""From captures to population dynamics, with and without a corridor, on the simulated study `meadows`.

The captures give a diffusion model. That and the map give one generation's dispersal among the sites, which drives a
Ricker population in each. The growth rate and the density are assumed, since captures say nothing of them.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from shapely import LineString

import fem_diffusion as fd
from fem_diffusion import census, examples
from fem_diffusion.report import style

ENDS, WIDTH, K_CORRIDOR = ("3", "4"), 30, 0.3
GROWTH, DENSITY = 3.2, 100


def describe(link, starts):
    """The link's figures, and the runs from several starts: a coupled Ricker model can have several attractors."""
    first, second = (link.sites.index(site) for site in ENDS)
    runs = [link.ricker(r=GROWTH, density=DENSITY).simulate(seed=seed) for seed in range(starts)]
    row = {
        "exchange": link.shares[first, second],
        "m": link.m,
        "animals": np.mean([run.sizes.sum(axis=1).mean() for run in runs]),
        "correlation of the ends": np.mean([np.corrcoef(run.sizes[:, [first, second]].T)[0, 1] for run in runs]),
        "synchrony": np.mean([run.synchrony for run in runs]),
        "scale of Eq. 11 (m)": float(census.residual_scale(1000, migration=link.migration, regulation=1)),
        "dynamics": ", ".join(sorted({run.kind for run in runs})),
    }
    return row, runs[0].sizes[:30, [first, second]]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), metavar="FOLDER", help="for the figure")
    parser.add_argument("--small", action="store_true", help="the true values in place of a fit, on a coarse mesh")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    study = fd.Study.example("meadows")
    if args.small:
        animal = study.with_mesh(tolerance=1).predict(examples.folder("meadows") / "values.json")
    else:
        animal = study.fit("A").predict()
    path = LineString([study.sites[site].centroid for site in ENDS])
    scenario = animal.scenario(paint={"corridor": path}, width=WIDTH, k={"corridor": K_CORRIDOR})

    rows, figure = {}, style.figure(8, 3.2)
    maps = {"as it is": scenario.before, "corridor": scenario.after}
    for (name, prediction), ax in zip(maps.items(), figure.subplots(1, 2, sharey=True), strict=True):
        rows[name], sizes = describe(census.Link.from_model(prediction), 2 if args.small else 50)
        for i, site in enumerate(ENDS):
            style.axes(ax).plot(sizes[:, i], label=f"site {site}", **style.line(i))
        ax.set(title=f"{name.capitalize()} (simulated)", xlabel="Generation", ylabel="Animals")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    style.save(figure, args.out / "corridor_dynamics.png")
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(f"A corridor {WIDTH} m wide, with k = {K_CORRIDOR}, joins the sites {' and '.join(ENDS)}.")
    print(f"Each site has r = {GROWTH} and {DENSITY} animals a hectare. Eq. 11 is for weather with a scale of 1 km.")
    print(table.round(3).T.to_string())
    return table


if __name__ == "__main__":
    main()
