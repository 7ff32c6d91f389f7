"""The five public maps, each with a few sites and random captures placed on it. Tests and benchmarks share them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyogrio.raw
import shapely

import fem_diffusion as fd

VALUES = {"D": 4000.0, "mu": 0.2, "k": 1.0, "p": 0.4}
MAIN = 0.02
"""A main habitat has at least this share of the map."""


class RealMap(NamedTuple):
    files: tuple[str, ...]
    column: str | None
    centre: tuple[float, float]
    small: bool = False

    def habitats(self, folder):
        """The key `habitats`."""
        paths = [folder / file for file in self.files]
        return {"file": paths[0], "column": self.column} if self.column else paths if paths[1:] else paths[0]

    def sites(self):
        x, y = (self.centre + np.array([[0, 0], [130, 20], [-40, 150], [-150, -60], [70, -140]])).T
        return {"file": pd.DataFrame({"site": list("abcde"), "x": x, "y": y}), "radius": 30}

    def areas(self, folder):
        """Each class's area, straight from the files."""
        paths = [folder / file for file in self.files]
        if paths[0].suffix in (".asc", ".tif"):
            import rasterio

            with rasterio.open(paths[0]) as raster:
                cells = raster.read(1, masked=True).compressed()
                return pd.Series(cells).value_counts().rename(lambda code: str(int(code))) * np.prod(raster.res)
        areas = {}
        for path in paths:
            _, _, packed, columns = pyogrio.raw.read(path, columns=[self.column] if self.column else [])
            shapes = pd.Series(shapely.make_valid(shapely.from_wkb(packed)))
            for name, parts in shapes.groupby(columns[0] if self.column else [path.stem] * len(shapes)):
                areas[str(name) or "unclassified"] = shapely.union_all(parts).area
        return pd.Series(areas)

    def measure(self, folder):
        """The triangles, the largest change in a main habitat's area, and the log-likelihood less that with no map.

        Where the map's edge lies near the sites, both studies are filled out to the same margin.
        """
        given = {"sites": self.sites(), "captures": captures(), "searches": "all"}
        study = fd.Study(habitats=self.habitats(folder), **given)
        before, after = self.areas(folder), pd.Series(study.check()["habitats"])
        main = before[before > MAIN * before.sum()]
        result, frame = study.evaluate(VALUES), {"background": "matrix", "margin": 1000}
        filled = fd.Study(habitats=self.habitats(folder), landscape=frame, **given) if self.small else None
        difference = (filled.loglik(VALUES) if filled else result["loglik"]) - fd.Study(**given).loglik(VALUES)
        return result["accuracy"]["triangles"], (after[main.index] / main - 1).abs().max(), difference


MAPS = {
    "slovenia": RealMap(("map-slovenia/LULC.gpkg",), "LULC_NAME", (465_700, 5_079_760)),
    "rautjarvi": RealMap(
        ("map-rautjarvi/forest_stands_2012.shp", "map-rautjarvi/lakes.shp"), None, (397_360, 6_786_400), True
    ),
    "portugal": RealMap(("map-portugal/vec_projected.shp",), "RECL1SS", (27_290, -129_530)),
    "augusta": RealMap(("raster-augusta/augusta_3km.asc",), None, (1_259_865, 1_253_415)),
    "corine": RealMap(("raster-corine/ls100_06.tif",), None, (2_540_300, 1_160_950)),
}


def captures():
    """Forty made-up animals, each seen twice in five days."""
    rng = np.random.default_rng(1)
    first = pd.DataFrame(
        {"individual": range(40), "time": rng.integers(1, 4, 40), "site": rng.choice(list("abcde"), 40)}
    )
    site = np.where(rng.random(40) < 0.6, first.site, rng.choice(list("abcde"), 40))
    return pd.concat([first, first.assign(time=first.time + rng.integers(1, 3, 40), site=site)])
