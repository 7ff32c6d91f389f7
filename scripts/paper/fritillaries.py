"""From field records to every table and figure of a paper on a butterfly population.

    python scripts/paper/fritillaries.py STUDY.toml --out FOLDER [--fit FIT.h5]

It was written for the marsh fritillaries of Schröer, Singer & Kamp (2024), whose data are not ours to bundle: give the
path of your own copy's study file. Any study with searches and a column `sex` will do. Its models are fitted and
ranked, and the best is written up. The fits are kept in the folder, so a second run resumes. With `--fit`, that
saved fit is written up instead.
"""

import argparse
import contextlib
import time
import tomllib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

import fem_diffusion as fd
from fem_diffusion import export
from fem_diffusion.report import style

PUBLISHED = "19,579 (16,861 to 22,801)"
"""The authors' total, from a POPAN model of all the plots as one."""
DISTANCES = [50, 100, 200, 300, 500, 750, 1000, 1500]
TOLERANCE = 0.4
"""Of the mesh. It gives the predictions to 2%, which is far within their intervals."""
ROAD = {"width": 20, "k": {"road": 0.05}}
"""An assumption: the data hold no road."""


class Paper:
    """Writes the tables and figures into a folder, and gathers the text."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.text: list[str] = []
        self.warnings: list[str] = []

    def table(self, name: str, table: pd.DataFrame) -> None:
        export.write_csv(self.folder / f"{name}.csv", table, overwrite=True)

    def figure(self, name: str, figure: object) -> None:
        style.save(figure, self.folder / f"{name}.png")

    def say(self, sentence: str, *results: Any) -> None:
        print(sentence, flush=True)
        self.text.append(sentence)
        self.warnings += [warning for result in results for warning in result.warnings]

    def finish(self) -> None:
        cautions = [f"- {warning}" for warning in dict.fromkeys(self.warnings)]
        (self.folder / "results.txt").write_text("\n\n".join([*self.text, "Warnings:", *cautions]) + "\n", "utf-8")


def shown(row: dict, name: str = "estimate", scale: float = 1.0) -> str:
    """A number with its interval, from a row of any table."""
    keys = [name, *(side if name == "estimate" else f"{name}_{side}" for side in ("lower", "upper"))]
    numbers = [row.get(key) for key in keys]
    estimate, lower, upper = ("?" if one is None else f"{float(f'{scale * one:.3g}'):,g}" for one in numbers)
    return f"{estimate} ({lower} to {upper})"


def field_work(paper: Paper, study: fd.Study) -> None:
    captures = study.captures
    again = captures["individual"].duplicated()
    moved = again & (captures["site"] != captures.groupby("individual")["site"].shift())
    counts = pd.DataFrame({"marked": ~again, "recaptures": again, "moves": moved}).groupby(captures["sex"]).sum()
    paper.table("table-1-field-work", counts.reset_index())
    paper.figure("figure-1-map", study.plot())
    marked, recaptures, moves = counts.sum()
    paper.say(
        f"{marked:,} animals were marked in {len(study.sites)} plots. Of {recaptures} recaptures, {moves} were moves."
    )


def model(paper: Paper, fit: fd.Fit) -> None:
    effects = fit.effects()
    check = fit.goodness_of_fit()
    paper.table("table-3-coefficients", pd.DataFrame(effects.coefficients))
    if effects.ratios:
        paper.figure("figure-2-effects", effects.plot())
    paper.figure("figure-3-fit-check", fd.plots.goodness_of_fit(check))
    paper.say(
        " ".join([f"The check of the model {fit.name} gives p = {check.p_value:.2g}.", *effects.sentences]), fit, check
    )


def as_one_site(fit: fd.Fit, file: Path) -> fd.Fit:
    """The same records with all the plots as one closed site, where the model is Cormack-Jolly-Seber."""
    study = fit.study
    square = shapely.box(0, 0, 1, 1)
    captures = study.captures.drop(columns=["x", "y"], errors="ignore").assign(site="all")
    searches = study.searches.drop_duplicates("time").assign(site="all")
    keys = tomllib.loads(file.read_text("utf-8"))["data"]
    weather = {key: keys[key] for key in ("covariates", "activity") if key in keys}
    with contextlib.chdir(file.parent):
        pooled = fd.Study(
            habitats={"all": square}, sites={"all": square}, captures=captures, searches=searches, data=weather
        )
    return pooled.fit(D=1.0, mu=fit.model["mu"], p=fit.model["p"])


def abundance(paper: Paper, fit: fd.Fit, file: Path) -> None:
    found = fit.abundance(by="sex")
    for number, (name, table) in enumerate(found.tables.items()):
        paper.table(f"table-4{'abcde'[number]}-{name.replace('_', '-')}", table)
    paper.figure("figure-4-season", found.plot())
    paper.figure("figure-5-density", found.plot_map())
    found.save(paper.folder / "density.gpkg", overwrite=True)
    peak = max(found.density, key=lambda row: row["estimate"])
    paper.say(
        f"Density peaked at {shown(peak)} a hectare on {peak['time']}. Over the season "
        f"{shown(found.area['per_hectare'])} emerged on a hectare, or {shown(found.area)} in the plots' "
        f"{found.area['hectares']:.0f} ha. With those that flew in, {shown(found.total)} were in a plot on some "
        "day of field work.",
        found,
    )
    try:
        pooled = as_one_site(fit, file).abundance().total
    except fd.InputError:  # the model names something of the plots
        return
    paper.say(
        f"With all the plots as one site, as in POPAN, the same formulas give {shown(pooled)}; Schröer et al. give "
        f"{PUBLISHED} for theirs. Such a model takes an animal between the plots for one that was missed. So its "
        "chance of capture is lower, and its total also counts animals that were near the plots but never in one on "
        "a day of field work. That total belongs to no known area, and should not be divided by the plots'."
    )


def dispersal(paper: Paper, fit: fd.Fit, study: fd.Study) -> None:
    population = study.predict(fit, population=True)
    kernel = population.distances(DISTANCES)
    paper.figure("figure-6-kernel", kernel.plot())
    tables = {"all": kernel.related["overall"]}
    if any("sex" in str(rule) for name, rule in fit.model.items() if name != "p"):
        for sex in sorted(study.captures["sex"].unique()):
            tables[sex] = (
                study.predict(fit, population=True, where={"sex": sex}).distances(DISTANCES).related["overall"]
            )
    paper.table("table-5-kernel", pd.concat(tables, names=["sex"]).reset_index("sex").drop(columns="site"))
    far = {sex: shown(table.set_index("distance").loc[1000], "beyond", 100) for sex, table in tables.items()}
    paper.say(
        "The percentage that ends over 1 km away: " + "; ".join(f"{sex} {text}" for sex, text in far.items()) + ".",
        kernel,
    )

    patches = population.patches()
    paper.table("table-6-patches", patches.table)
    paper.figure("figure-7-patches", patches.plot())
    patches.save(paper.folder / "patches.gpkg", overwrite=True)
    overall = patches.related["overall"].set_index("quantity")
    paper.say(
        f"An animal that emerges on the first day lives {shown(overall.loc['lifetime'], 'value')} days, and "
        f"{shown(overall.loc['emigration'], 'value', 100)}% end their lives outside their natal plot.",
        patches,
    )

    links = study.predict(fit, population=True, wald=False).site_times()
    paper.figure("figure-8-links", links.plot_map())
    links.save(paper.folder / "links.gpkg", overwrite=True)

    change = population.scenario(paint={"road": road(study)}, **ROAD).summary()
    paper.table("table-7-road", change.table.drop(columns="site"))
    paper.figure("figure-9-road", change.plot())
    change.save(paper.folder / "road.gpkg", overwrite=True)
    settled = change.table.set_index("quantity").loc["settled"]
    paper.say(
        f"A road with k = {ROAD['k']['road']} would change the percentage that ends in another plot from "
        f"{100 * settled['before']:.3g} by {shown(settled, 'change', 100)}.",
        change,
    )


def road(study: fd.Study) -> shapely.LineString:
    """A line from south to north through the middle of the plots, where it crosses the least of them."""
    plots = shapely.union_all(list(study.sites.values()))
    _, south, _, north = shapely.total_bounds(list(study.habitats.values()))
    middle = np.quantile([site.centroid.x for site in study.sites.values()], [0.3, 0.7])
    lines = [shapely.LineString([(x, south), (x, north)]) for x in np.linspace(*middle, 60)]
    return min(lines, key=lambda line: (line.buffer(ROAD["width"] / 2) & plots).area)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", type=Path, help="the study file")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the tables and figures")
    parser.add_argument("--fit", type=Path, help="a saved fit to write up, in place of the best of the study's models")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", fd.ResultWarning)  # results.txt lists them
    paper = Paper(args.out)
    study = fd.Study.load(args.study)
    if args.fit:
        fit = fd.Fit.load(args.fit)
    else:
        comparison = study.compare(out=args.out / "fits.h5")
        paper.table("table-2-models", pd.DataFrame(comparison.models))
        fit = comparison.fits[comparison.models[0]["model"]]
    started = time.process_time()
    field_work(paper, study)
    model(paper, fit)
    abundance(paper, fit, args.study)
    dispersal(paper, fit, fit.study.with_mesh(tolerance=TOLERANCE))
    paper.finish()
    print(f"The tables and figures took {time.process_time() - started:.0f} s of processor time, the fits aside.")


if __name__ == "__main__":
    main()
