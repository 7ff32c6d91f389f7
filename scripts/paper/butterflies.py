"""The butterfly analysis of Ovaskainen (2004): `python scripts/paper/butterflies.py [--out FOLDER] [--small]`.

The original map and data are not available. Tables 1-2 and Figs. 4-6 are made instead from the example `meadows`, which
is simulated at the size of that study with the values of its Model A. So Table 1 should agree with the paper's within
its intervals, while Table 2 and the figures belong to another map and share only their patterns.
The bootstraps are saved beside them, so a second run resumes.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import fem_diffusion as fd
from fem_diffusion import closed_forms, export
from fem_diffusion.report import style

DAYS = 30
CAVEAT = "The original map and data are not available. These results are from the simulated study `meadows`."
PAPER = "The paper's Model A, the truth here: D 94,000; mu 0.10; k 0.0087; p 0.34, and 0.57 in site 1."


def first_week(study):
    """The study cut short, on a coarse mesh."""
    captures, searches = study.captures, study.searches
    last = sorted(set(searches["time"]))[6]
    intensive = ["yes" if site == "1" else "no" for site in study.sites]
    return fd.Study(
        habitats=study.habitats,
        sites=pd.DataFrame({"site": list(study.sites), "intensive": intensive, "geometry": list(study.sites.values())}),
        captures=captures.loc[captures["time"] <= last, ["individual", "time", "site"]],
        searches=searches.loc[searches["time"] <= last, ["time", "site"]],
        landscape={"covariates": {"cover": {"meadow": "patch", "open": "matrix", "forest": "matrix"}}},
        models={"A": study.models["A"]},
        mesh={"tolerance": 3},
    )


def approximations(study, fit):
    """By site: the area, and Λ of Eq. 13 for circles of that area. Also T(r, s) of Eq. 10 as a function of area."""
    shapes = np.array(list(study.sites.values()))
    area, gaps = shapely.area(shapes), shapely.distance(shapes[:, None].copy(), shapes)
    s = np.where(np.eye(len(shapes), dtype=bool), np.inf, gaps).min(axis=1).mean()
    values = {row["parameter"]: row["estimate"] for row in fit.estimates if row["parameter"] != "p"}
    other = closed_forms.time_in_other_patches(np.sqrt(area / np.pi), gaps, s, **values)
    table = pd.DataFrame({"site": list(study.sites), "area_ha": area / 1e4, "Lambda": other})
    return table, lambda hectares: closed_forms.time_in_patch(np.sqrt(hectares * 1e4 / np.pi), s, **values)


def draw_figure_6(table, natal):
    figure = style.figure(9, 3.8)
    a, b = figure.subplots(1, 2)
    area, top = np.linspace(0.01, 1.05 * table["area_ha"].max(), 100), 1.05 * table["Lambda"].max()
    a.plot(area, natal(area), color=style.GREY, label="Eq. 10")
    b.plot([0, top], [0, top], color=style.GREY, label="identity")
    for i, (name, rows) in enumerate(table.groupby("model")):
        look = style.points(i) | {"label": f"Model {name}", "fillstyle": "none", "markersize": 6}
        a.plot(rows["area_ha"], rows["natal"], **look)
        b.plot(rows["Lambda"], rows["other"], **look)
    a.set(xlabel="Area of the natal patch (ha)", ylabel="Days in the natal patch")
    b.set(xlabel="Λ of Eq. 13 (days)", ylabel="Days in other patches")
    for letter, panel in zip("AB", (a, b), strict=True):
        style.axes(panel).set(xlim=(0, None), ylim=(0, None))
        panel.set_title(letter, loc="left", fontweight="bold")
        panel.legend(frameon=False, fontsize="small")
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), metavar="FOLDER", help="for the tables and figures")
    parser.add_argument("--small", action="store_true", help="Model A alone, on the first week, with 4 replicates")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    study = first_week(fd.Study.example("meadows")) if args.small else fd.Study.example("meadows")
    running = {"replicates": 4, "workers": 1} if args.small else {"replicates": 100}  # the paper's number
    print(CAVEAT)

    files = {name: None if args.small else args.out / f"bootstrap-{name}.h5" for name in study.models}
    bootstraps = {name: study.bootstrap(name, seed=1, out=file, **running) for name, file in files.items()}
    animals = {name: study.predict(bootstrap) for name, bootstrap in bootstraps.items()}
    circles, natal = approximations(study, bootstraps["A"].fit)
    estimates, times = [], []
    for name, bootstrap in bootstraps.items():
        occupancy = animals[name].occupancy(DAYS)
        print(f"\nTable 1. {bootstrap}\n\nTable 2, Model {name}. {occupancy}")
        estimates += [{"model": name, **row, "where": " ".join(row["where"].values())} for row in bootstrap.estimates]
        times.append(circles.merge(occupancy.table).assign(model=name))
    table_1, table_2 = pd.DataFrame(estimates), pd.concat(times, ignore_index=True)
    export.write_csv(args.out / "table1.csv", table_1)
    export.write_csv(args.out / "table2.csv", table_2)
    agreement = times[0]["Lambda"].corr(times[0]["other"])
    print(f"\n{PAPER}\nΛ and the days in other patches have a correlation of {agreement:.2f}.")

    isolated = times[0].loc[times[0]["dispersing"].idxmax(), "site"]
    figures = {
        "fig4.png": bootstraps["A"].fit.predict().density(3, release="1").plot(),
        "fig5.png": animals["A"].occupancy_over_time(DAYS, release=["1", isolated]).plot(),
        "fig6.png": draw_figure_6(table_2, natal),
    }
    for name, figure in figures.items():
        figure.supxlabel("Simulated data", x=1, ha="right", fontsize="small", color=style.GREY)
        style.save(figure, args.out / name, dpi=50 if args.small else 150)
    return table_1, table_2


if __name__ == "__main__":
    main()
