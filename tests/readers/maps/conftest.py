import json

import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.readers.maps.landscape import read_landscape


class Desk:
    """A folder to save layers in, and to read landscapes from."""

    def __init__(self, folder):
        self.folder, self.notes = folder, []

    def read(self, **spec):
        self.notes = []
        return read_landscape(spec, folder=self.folder, source="study.toml", notes=self.notes)

    def refusal(self, **spec):
        with pytest.raises(InputError) as caught:
            self.read(**spec)
        return str(caught.value)

    @property
    def said(self):
        return "\n".join(self.notes)

    def save(self, name, shapes, crs="EPSG:3067", layer=None, driver=None, **columns):
        """Write a layer with GDAL, in the format that its suffix names."""
        pyogrio.raw.write(
            self.folder / name,
            shapely.to_wkb(list(shapes)),
            [np.array(list(values)) for values in columns.values()],
            list(columns),
            crs=crs,
            layer=layer,
            driver=driver,
            geometry_type="Unknown",
        )
        return name

    def geojson(self, name, shapes, crs=None, **columns):
        rows = pd.DataFrame(columns, index=range(len(shapes))).to_dict("records") or [{}] * len(shapes)
        features = [
            {"type": "Feature", "properties": row, "geometry": shape and shapely.geometry.mapping(shape)}
            for row, shape in zip(rows, shapes, strict=True)
        ]
        stated = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
        return self.write(name, json.dumps({"type": "FeatureCollection", **stated, "features": features}))

    def raster(self, name, cells, west, north, size, crs="EPSG:3067", **options):
        rasterio = pytest.importorskip("rasterio")
        bands = cells.reshape(-1, *cells.shape[-2:])
        count, height, width = bands.shape
        driver = "AAIGrid" if name.endswith(".asc") else "GTiff"
        place = rasterio.Affine(size, 0, west, 0, -size, north)
        with rasterio.open(
            self.folder / name, "w", driver, width, height, count, crs, place, cells.dtype, **options
        ) as f:
            f.write(bands)
        return name

    def write(self, name, content):
        (self.folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return name

    @staticmethod
    def moved(shapes, target, source="EPSG:3067"):
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
        return shapely.transform(shapes, lambda points: np.column_stack(transformer.transform(*points.T)))

    @staticmethod
    def points(x, y, **keys):
        """The key `sites` for points called a, b, c and so on."""
        return {"file": pd.DataFrame({"site": list("abcdefghij"[: len(x)]), "x": x, "y": y}), **keys}


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)


@pytest.fixture
def farm():
    """A simple map in EPSG:3067: a wood and a field side by side, 2 km by 1 km, and a site in each."""

    def box(west, south, east, north):
        return shapely.box(330_000 + west, 6_830_000 + south, 330_000 + east, 6_830_000 + north)

    habitats = {"wood": box(0, 0, 1200, 1000), "field": box(1200, 0, 2000, 1000)}
    return habitats, {"a": box(200, 200, 300, 300), "b": box(1500, 600, 1700, 800)}
