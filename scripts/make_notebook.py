"""Simulate the example `notebook`: raw files as a field worker might save them, with no study file.

    python scripts/make_notebook.py

The butterflies fly home, so plain diffusion does not fit, and one visit is missing from the list of visits.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import fem_diffusion as fd

FOLDER = Path(__file__).resolve().parent.parent / "meshes" / "notebook"
TRUTH = {"D": 15_000, "mu": 0.1, "k": {"patch": 1, "matrix": 0.15}, "p": 0.5, "homing": 0.4}
ANIMALS = 400
MEADOWS = pd.DataFrame(
    {
        "Name": ["Alder", "Birch", "Church", "Dam", "Elm", "Ford", "Gate", "Hill"],
        "Easting": 431_000 + np.array([100, 290, 170, 430, 600, 390, 650, 40]),
        "Northing": 5_612_000 + np.array([120, 60, 310, 250, 110, 460, 370, 500]),
        "Area_ha": [0.9, 0.5, 1.2, 0.7, 1.0, 0.6, 0.8, 0.5],
    }
)


def main() -> None:
    random = np.random.default_rng(1)
    days = pd.date_range("2024-06-13", periods=12).strftime("%Y-%m-%d")
    visits = pd.MultiIndex.from_product([days, MEADOWS.Name], names=["time", "site"]).to_frame(index=False)
    visits = visits[random.random(len(visits)) < 0.8]
    markings = visits[visits.time <= days[-3]].sample(ANIMALS, replace=True, random_state=1).sort_index()
    markings["individual"] = [f"B{number:03}" for number in range(1, ANIMALS + 1)]
    sites = {"file": MEADOWS, "column": "Name", "area": "Area_ha"}
    design = fd.Study(sites=sites, captures=markings, searches=visits, landscape={"margin": 1000})
    captures = design.simulate(seed=1, method="walk", **TRUTH).captures.sort_values(["time", "site", "individual"])

    def as_written(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(Date=pd.to_datetime(table.time).dt.strftime("%d.%m.%Y"), Meadow=table.site)

    butterflies = as_written(captures).assign(No=np.arange(1, len(captures) + 1), Code=captures.individual)
    forgotten = butterflies.groupby(["Date", "Meadow"]).size().iloc[40:].idxmin()
    listed = as_written(visits)[["Date", "Meadow"]]
    listed = listed[(listed != list(forgotten)).any(axis=1)]
    FOLDER.mkdir(exist_ok=True)
    tables = {"butterflies": butterflies[["No", "Date", "Meadow", "Code"]], "meadows": MEADOWS, "visits": listed}
    for name, table in tables.items():
        table.to_csv(FOLDER / f"{name}.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
