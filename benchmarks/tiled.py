"""A large simulated trap study: copies of a small one, side by side on one map, each with its own animals."""

import itertools
import json
import shutil

import pandas as pd
import shapely
from shapely.affinity import translate
from shapely.geometry import mapping, shape


def _features(path):
    return json.loads(path.read_text(encoding="utf-8"))


def write_tiled(source, folder, columns, rows):
    """`source` is the folder of a study with traps on a rectangular map. Returns the new study file."""
    habitats = _features(source / "habitats.geojson")["features"]
    west, south, east, north = shapely.total_bounds([shape(one["geometry"]) for one in habitats])
    tiles = itertools.product(range(columns), range(rows))
    offsets = [(column * (east - west), row * (north - south)) for column, row in tiles]

    for name in ("habitats.geojson", "sites.geojson"):
        layer = _features(source / name)
        moved = []
        for (tile, offset), one in itertools.product(enumerate(offsets), layer["features"]):
            properties = {
                key: f"{value}-{tile}" if key == "site" else value for key, value in one["properties"].items()
            }
            geometry = mapping(translate(shape(one["geometry"]), *offset))
            moved.append({"type": "Feature", "properties": properties, "geometry": geometry})
        (folder / name).write_text(json.dumps(layer | {"features": moved}), encoding="utf-8")

    for name, ids in (("captures.csv", ["individual", "site"]), ("traps.csv", ["site"])):
        table = pd.read_csv(source / name, dtype=str)
        copies = [table.assign(**{key: table[key] + f"-{tile}" for key in ids}) for tile in range(len(offsets))]
        pd.concat(copies).to_csv(folder / name, index=False)
    return shutil.copy(source / "study.toml", folder)
