"""A simulated grid of 200 small sites, 5 m apart, that are all searched on 100 occasions."""

import numpy as np
import pandas as pd

TRUTH = {"D": 8.0, "mu": 0.04, "p": 0.5}
SPACING, RADIUS, COLUMNS, ROWS, OCCASIONS, ANIMALS = 5.0, 1.0, 20, 10, 100, 500
STUDY = """[landscape]
sites = {{ file = "sites.csv", radius = {radius} }}
crs = "local"
patch = "field"
background = "field"
margin = 100

[data]
captures = "captures.csv"
searches = "searches.csv"

[models.A]
D = "~ 1"
"""


def write_grid(folder, seed=1):
    """Brownian animals on a plain, each marked in a random site. Returns the study file."""
    rng = np.random.default_rng(seed)
    x, y = (SPACING * axis.ravel() for axis in np.meshgrid(np.arange(COLUMNS), np.arange(ROWS)))

    def released(site):
        angle, distance = rng.uniform(0, 2 * np.pi), RADIUS * np.sqrt(rng.random())
        return np.array([x[site] + distance * np.cos(angle), y[site] + distance * np.sin(angle)])

    rows = []
    for animal in range(ANIMALS):
        first, site = int(rng.integers(1, OCCASIONS)), int(rng.integers(len(x)))
        rows.append((f"a{animal}", first, f"t{site}"))
        place = released(site)
        for time in range(first + 1, min(OCCASIONS, first + int(rng.exponential(1 / TRUTH["mu"]))) + 1):
            place = place + rng.normal(0, np.sqrt(2 * TRUTH["D"]), 2)
            distance = np.hypot(x - place[0], y - place[1])
            if distance.min() < RADIUS and rng.random() < TRUTH["p"]:
                rows.append((f"a{animal}", time, f"t{distance.argmin()}"))
                place = released(distance.argmin())
    names = [f"t{site}" for site in range(len(x))]
    pd.DataFrame(rows, columns=["individual", "time", "site"]).to_csv(folder / "captures.csv", index=False)
    pd.DataFrame({"site": names, "x": x, "y": y}).to_csv(folder / "sites.csv", index=False)
    searches = pd.MultiIndex.from_product([range(1, OCCASIONS + 1), names], names=["time", "site"])
    searches.to_frame().to_csv(folder / "searches.csv", index=False)
    (folder / "study.toml").write_text(STUDY.format(radius=RADIUS), encoding="utf-8")
    return folder / "study.toml"
