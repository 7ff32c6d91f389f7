"""Reading and checking a map with ten times the vertices should cost at most about twelve times the time and memory."""

import multiprocessing
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pyogrio.raw
import shapely
from scipy.ndimage import gaussian_filter

from benchmarks.harness import Row
from fem_diffusion.readers.maps.landscape import read_landscape

TARGET = 12
VERTICES = 15_000
CORNER = np.array([330_000.0, 6_830_000.0])
SITES = {str(site): shapely.box(*CORNER + 200 * site + 400, *CORNER + 200 * site + 460) for site in range(5)}


def fields(count: int, vertices: int) -> np.ndarray:
    """Simulated fields of about 10 ha that tile a square, with wavy shared edges."""
    side = 320 * np.sqrt(count)
    seeds = shapely.multipoints(np.random.default_rng(1).uniform(0, side, (count, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(seeds)) & shapely.box(0, 0, side, side)
    cells = shapely.segmentize(cells, shapely.length(cells).sum() / vertices)
    return shapely.transform(cells, lambda xy: np.round(CORNER + xy + 8 * np.sin(xy[:, ::-1] / 25), 4))


def save(shapes: np.ndarray, path: Path) -> Path:
    classes = np.random.default_rng(2).integers(6, size=len(shapes))
    pyogrio.raw.write(path, shapely.to_wkb(shapes), [classes], ["habitat"], crs="EPSG:3067", geometry_type="Polygon")
    return path


def finer(scale: int, folder: Path) -> Path:
    return save(fields(100, scale * VERTICES), folder / f"finer{scale}.geojson")


def wider(scale: int, folder: Path) -> Path:
    return save(fields(100 * scale, scale * VERTICES), folder / f"wider{scale}.gpkg")


def untidy(scale: int, folder: Path) -> Path:
    shapes = fields(50 * scale, scale * VERTICES // 5)
    shifts = np.random.default_rng(3).uniform(-0.2, 0.2, (len(shapes), 2))
    moved = [shapely.affinity.translate(shape, *shift) for shape, shift in zip(shapes, shifts, strict=True)]
    return save(np.array(moved), folder / f"untidy{scale}.shp")


def raster(scale: int, folder: Path) -> Path:
    side, path = round(200 * np.sqrt(scale)), folder / f"raster{scale}.asc"
    cells = gaussian_filter(np.random.default_rng(4).normal(size=(4, side, side)), (0, 3, 3)).argmax(axis=0)
    header = f"ncols {side}\nnrows {side}\nxllcorner {CORNER[0]}\nyllcorner {CORNER[1]}\ncellsize 20"
    np.savetxt(path, cells, "%d", header=header, comments="")
    return path


MAPS: dict[str, Callable[[int, Path], Path]] = {
    "finer outlines (GeoJSON)": finer,
    "more polygons (GeoPackage)": wider,
    "more gaps and overlaps (Shapefile)": untidy,
    "more cells (ASCII grid)": raster,
}


def cost(path: Path, warm_up: Path) -> tuple[float, float]:
    """The CPU seconds of one reading, and the most resident memory that it adds, GEOS's and GDAL's included."""

    def read(file: Path) -> None:
        read_landscape({"habitats": file, "sites": SITES}, folder=Path(), source="the benchmark", notes=[])

    read(warm_up)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.thread_time()
    read(path)
    done.set()
    return time.thread_time() - start, max(sizes) - sizes[0]


def run() -> list[Row]:
    rows = []
    fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as name, fresh:
        warm_up = save(fields(30, 300), Path(name) / "small.gpkg")
        for title, make in MAPS.items():
            costs = [fresh.submit(cost, make(scale, Path(name)), warm_up).result() for scale in (1, 10)]
            for (what, unit, scale), small, large in zip(
                [("time", "s", 1), ("memory", "MB", 1e-6)], *costs, strict=True
            ):
                measured = f"{large / small:.1f} times ({large * scale:.3g} {unit})"
                job = f"Reading a map with ten times the vertices, as {title}: {what}"
                rows.append(Row(job, measured, f"at most {TARGET} times", large / small <= TARGET))
    return rows
