"""`[landscape.rasters]`: continuous covariates of the ground, brought onto square cells that cover the domain."""

from dataclasses import replace

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.planar import Floats
from fem_diffusion.notes import Mend, assumption, problem, warning
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.keys import is_number
from fem_diffusion.readers.maps import grids, placing, rasters, systems
from fem_diffusion.readers.maps.features import Bounds, Window
from fem_diffusion.readers.maps.layers import Source, read_layer
from fem_diffusion.readers.maps.offmap import likely_cause
from fem_diffusion.readers.maps.rasters import Band
from fem_diffusion.readers.paths import local_file
from fem_diffusion.readers.tables.outliers import looks_like_code, wild_values
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.raster import Raster

_RESAMPLED_CELLS = 4_000_000
"""A raster that must be redrawn gets cells of half its own size, up to this many. More would only cost memory."""
_FRINGE = 0.02
"""No-data cells next to cells with data are filled unasked, if they hold less than this share of the domain."""
_MEASURED_CELLS = 20_000
"""The ground in up to so many no-data cells is measured exactly. Past that, a cell counts if its centre does."""


def read_surfaces(sources: dict[str, Source], landscape: Landscape, found: Findings) -> dict[str, Raster]:
    """Each raster in the landscape's metres, cropped to its domain, with a value in every cell."""
    if not sources:
        return {}
    domain = shapely.union_all(list(landscape.habitats.values()))
    surfaces = {}
    for name, source in sources.items():
        with found.collecting():
            if name == "habitat" or name in landscape.habitat_covariates:
                raise InputError(f"{source.keys.source}: '{source.keys.path}' is a column of the habitats. Rename it.")
            surfaces[name] = _read_surface(source, landscape, domain, found.notes)
    return surfaces


def _read_surface(source: Source, landscape: Landscape, domain: BaseGeometry, notes: list[str]) -> Raster:
    assumed = source.default or landscape.user_crs
    outline = shapely.get_coordinates(shapely.segmentize(domain.envelope, planar.span(domain) / 20))

    def window(stated: str | None) -> Bounds | None:
        points = systems.move(outline, landscape.crs, stated or assumed)
        pad = 0.01 * np.ptp(points, axis=0) if np.isfinite(points).all() else None
        return None if pad is None else (*(points.min(axis=0) - pad), *(points.max(axis=0) + pad))

    band = _read_band(source, window, landscape.crs, notes)
    crs = _system(band, source, assumed, landscape.crs, notes)
    raster = _on_square_cells(replace(band, crs=crs), landscape.crs, domain.bounds, source.name, notes)
    if not np.isfinite(raster.values).any():
        middle = band.corner + np.array(band.values.shape[::-1]) / 2 @ band.steps
        cause = likely_cause(middle[None], crs, planar.as_array([domain]), landscape.crs, what="on the map")
        raise InputError(
            f"{source.name}: has no data within the domain. {cause or 'Check its values, extent and system.'}"
        )
    _question_codes(raster.values, band, source, notes)
    return _filled(raster, domain, source, notes)


def _read_band(source: Source, window: Window, crs: str | None, notes: list[str]) -> Band:
    """The raster as it comes, with NaN for no data."""
    data = source.data
    path = local_file(source.data, source.folder) if source.is_file else None
    if isinstance(data, Raster):
        band = Band(data.values, np.array([data.west, data.north]), np.diag([data.cell, -data.cell]), crs)
    elif isinstance(data, np.ndarray) or "cell" in source.keys.values:
        band = _from_array(source)
    elif path is not None and rasters.is_raster(path):
        band = rasters.read_band(path, source.request("", window), source.keys.whole("band", 1, 10_000), notes)
    else:
        band = _from_table(source, notes)
    values = np.where(band.has_data(source.keys.values.get("nodata")), band.values.astype(float), np.nan)
    return replace(band, values=values * band.scale + band.offset)


def _from_array(source: Source) -> Band:
    west, north, cell = (source.keys.values.get(key) for key in ("west", "north", "cell"))
    values: Floats
    try:
        values = np.ma.filled(np.ma.asarray(source.data, dtype=float), np.nan)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 2 or not values.size or not all(map(is_number, (west, north, cell))):
        raise InputError(
            f"{source.name}: an array must be rows of numbers from the north-west corner, with its place beside it: "
            '{"file": array, "west": X, "north": Y, "cell": METRES}.'
        )
    return Band(values, np.array([west, north], dtype=float), np.diag([1.0, -1.0]) * cell, None)


def _from_table(source: Source, notes: list[str]) -> Band:
    """A table with the x, y and value of each cell's centre."""
    layer = read_layer(source, "raster")
    table = layer.table
    named = source.keys.label("column")
    if (shapely.get_type_id(layer.shapes) != shapely.GeometryType.POINT).any():
        raise InputError(
            f"{layer.name}: is not a raster or a grid of points. Rasterise it in your GIS; "
            "or, for one value a habitat, use 'covariates' under [landscape]."
        )
    others = [title for title in table.frame if title not in (*layer.coordinates, "unnamed")]
    column = table.column(named, mend="Correct 'column'.") if named else table.find(source.keys.path.split(".")[-1])
    if not others:
        raise InputError(f"{layer.name}: has x and y, but no column of values. Add one.")
    if column is None and len(others) != 1:
        raise InputError(f'{layer.name}: beside the file\'s name, set column = "..." to one of: {listing(others)}.')
    numbers = table.numbers(column or others[0], missing=True).to_numpy()
    rows, columns, corner, steps = grids.lattice(shapely.get_coordinates(layer.shapes), layer.name)
    values = np.full((rows.max() + 1, columns.max() + 1), np.nan)
    values[rows, columns] = numbers
    if (clash := (values[rows, columns] != numbers) & ~np.isnan(numbers)).any():
        raise InputError(f"{layer.where(clash)}: its cell comes again with another value. Keep one.")
    notes.extend(table.notes)
    return Band(values, corner, steps, layer.crs)


def _system(band: Band, source: Source, assumed: str | None, working: str | None, notes: list[str]) -> str | None:
    """The raster's system, once it is known to suit the map's."""
    crs = source.crs or band.crs
    if crs is None:
        if source.default is None and systems.is_real(assumed) and source.is_file:
            notes.append(
                f"{source.name}: states no coordinate system, and was taken to be in {systems.title(assumed)}, as "
                "the sites are. If it is not, set its 'crs'."
            )
        return assumed
    if systems.is_real(crs) == systems.is_real(working):
        return crs
    if working is None and not systems.is_geographic(crs) and systems.is_true(crs, band.corner):
        notes.append(f"{source.name}: is in {systems.title(crs)}, and the map's metres were taken to be in that too.")
        return None
    raise InputError(
        f"{source.name}: is in {systems.title(crs)}, but the map is in {systems.title(working)}. "
        "Set the right 'crs' beside the name of each file."
    )


def _on_square_cells(band: Band, crs: str | None, bounds: Bounds, name: str, notes: list[str]) -> Raster:
    """The band's values on cells that cover `bounds`: its own cells if they are square and face north."""
    west, south, east, north = bounds
    cell = abs(band.steps[0, 0])
    corners = band.corner + np.array([[0, 0], band.values.shape[::-1]]) @ band.steps
    unmoved = np.allclose(systems.move(corners, band.crs, crs), corners, rtol=0, atol=1e-3)
    if unmoved and np.allclose(np.abs(band.steps), cell * np.eye(2), rtol=0, atol=1e-5 * cell):
        west = band.corner[0] + cell * np.floor((west - band.corner[0]) / cell + 1e-6)
        north = band.corner[1] + cell * np.ceil((north - band.corner[1]) / cell - 1e-6)
    else:
        own = np.hypot(*band.steps.T).min() * np.nan_to_num(systems.stretch(band.crs, band.corner)[1], nan=1)
        cell = float(f"{max(own / 2, np.sqrt((east - west) * (north - south) / _RESAMPLED_CELLS)):.3g}")
        notes.append(
            f"{name}: was redrawn on square cells of {placing.metres(cell)} in {systems.title(crs)}, each with the "
            "value at its centre."
        )
    rows, columns = (max(1, int(np.ceil(length / cell - 1e-6))) for length in (north - south, east - west))
    limits.check_map(rows * columns, limits.RASTER_CELLS, where=name, what="cells over the domain")
    values = np.full((rows, columns), np.nan)
    x = west + cell * (np.arange(columns) + 0.5)
    inverse = np.linalg.inv(band.steps)
    for row in range(rows):
        centres = np.column_stack([x, np.full(columns, north - cell * (row + 0.5))])
        with np.errstate(invalid="ignore"):
            place = ((centres if unmoved else systems.move(centres, crs, band.crs)) - band.corner) @ inverse
        inside = ((place >= 0) & (place < band.values.shape[::-1])).all(axis=1)
        values[row, inside] = band.values[tuple(place[inside].astype(int).T[::-1])]
    return Raster(values, float(west), float(north), float(cell))


def _question_codes(values: Floats, band: Band, source: Source, notes: list[str]) -> None:
    """A value far from all the others is seldom a measurement. It is judged as the file stores it, before any scale."""
    known = values[np.isfinite(values)]
    stored = (known - band.offset) / band.scale
    stored = np.round(stored, 6) if band.scale != 1 or band.offset else stored
    codes = wild_values(stored)
    rest = known[~np.isin(stored, codes)]
    for code in (code for code in codes if code != 0 and looks_like_code(code)):
        text = (
            f"{source.name}: {(stored == code).sum():,} of its cells hold {code:g}, while the rest lie from "
            f"{rest.min():.4g} to {rest.max():.4g}. They count as measurements. If they mean no data, set "
            f"nodata = {code:.17g} beside the file's name."
        )
        keys = {source.keys.name("nodata"): code, source.keys.name("fill"): source.keys.values.get("fill", "nearest")}
        notes.append(warning(text, Mend("They mean no data, and take the nearest value", keys), kind="wild_value"))


def _filled(raster: Raster, domain: BaseGeometry, source: Source, notes: list[str]) -> Raster:
    """The raster with a value in every cell. Filling any within the domain takes the key `fill`, but for a fringe."""
    missing = ~np.isfinite(raster.values)
    if not missing.any():
        return raster
    from scipy.ndimage import distance_transform_edt

    distance, nearest = distance_transform_edt(missing, return_indices=True)
    rows, columns = np.nonzero(missing)
    x = raster.west + raster.cell * (columns + 0.5)
    y = raster.north - raster.cell * (rows + 0.5)
    areas = _ground_in_cells(x, y, raster.cell, domain)
    fill = source.keys.values.get("fill")
    if (needed := areas > 1e-6 * raster.cell**2).any():
        reach = distance[rows[needed], columns[needed]]
        share = areas.sum() / domain.area
        worst = np.flatnonzero(needed)[np.argmax(reach)]
        gap = f"{source.name}: has no data on {placing.square_metres(areas.sum())} of the domain ({share:.1%})"
        if fill is None and (reach.max() > 1.5 or share > _FRINGE):
            raise InputError(
                problem(
                    f"{gap}, as at ({x[worst]:.0f}, {y[worst]:.0f}). Give a raster that covers it, or lower 'margin'; "
                    'or beside the file\'s name set fill = "nearest", or fill = NUMBER.',
                    Mend("Take the nearest value", {source.keys.name("fill"): "nearest"}),
                )
            )
        farthest = placing.metres(reach.max() * raster.cell)
        taken = f"the value {fill:g}" if is_number(fill) else f"the nearest value, from up to {farthest} away"
        notes.append(assumption(f"{gap}, which took {taken}."))
    values = raster.values[tuple(nearest)]
    if is_number(fill):
        values[rows[needed], columns[needed]] = fill
    return replace(raster, values=values)


def _ground_in_cells(x: Floats, y: Floats, cell: float, domain: BaseGeometry) -> Floats:
    """The area of the domain in each of the cells with these centres."""
    shapely.prepare(domain)
    areas = cell**2 * shapely.intersects_xy(domain, x, y)
    if len(x) <= _MEASURED_CELLS:
        boxes = shapely.box(x - cell / 2, y - cell / 2, x + cell / 2, y + cell / 2)
        cut = shapely.intersects(domain, boxes) & ~shapely.covers(domain, boxes)
        areas[cut] = shapely.area(shapely.intersection(boxes[cut], domain))
    return areas
