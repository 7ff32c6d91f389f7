"""The sites: their ids and covariates, and their outlines from polygons, lines or discs."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.outlines import cut, discs, simplified, split_discs, squares
from fem_diffusion.geometry.planar import Floats, Shapes
from fem_diffusion.notes import Mend, problem, warning
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.maps import placing
from fem_diffusion.readers.maps.layers import Layer, Source, read_layer
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import fold
from fem_diffusion.readers.tables.outliers import looks_like_code
from fem_diffusion.readers.tables.units import AREA_UNITS, LENGTH_UNITS, unit_of
from fem_diffusion.text import counted


@dataclass(frozen=True, eq=False)
class SiteLayer:
    """The features of the sites, as read."""

    layer: Layer
    covariates: pd.DataFrame
    """One row a feature, indexed by the id of its site."""
    radius: Floats
    """In metres; NaN for a feature that is not a point."""
    width: float | None
    cell: float | None
    simplify: float | None
    side: float | None
    """Of the squares that stand for points; None for discs."""


@dataclass(frozen=True, eq=False)
class Sites:
    """One outline a site, in the working system."""

    name: str
    shapes: Shapes
    covariates: pd.DataFrame
    centres: Shapes
    """The point of a disc; None for any other site."""

    @property
    def ids(self) -> pd.Index:
        """The sites' ids."""
        return self.covariates.index


def read_sites(source: Source) -> SiteLayer:
    """Read the sites' file."""
    layer = read_layer(source, "site")
    table = layer.table
    found = Findings()
    column = _id_column(layer, source.keys.names("column") or [])
    _drop_repeated_points(layer, column, source)
    ids = pd.Index(table.ids(column), name="site")
    limits.check(ids.nunique(), limits.SITES, where=layer.name, what="sites", mend="Leave out those never searched.")
    points = shapely.get_num_coordinates(layer.shapes) == 1
    width = source.keys.size("width")
    if (void := ~points & (shapely.get_dimensions(layer.shapes) < (2 if width is None else 1))).any():
        found.problems.append(
            f"{layer.where(void)}: site {quoted(ids[void])} is not a polygon or one point. "
            "Draw it; or, if it is a transect, set 'width' beside the file's name."
        )
    if (twice := points & ids.duplicated(keep=False)).any():
        found.problems.append(f"{layer.where(twice)}: site {quoted(ids[twice])} has several points. Give each an id.")
    covariates = table.covariates(
        title for title in table.frame if title not in (column, "site", *layer.coordinates, *table.parts)
    )
    radius = np.full(len(ids), np.nan)
    if points.any():
        with found.collecting():
            radius = _radii(layer, source, points)
    found.raise_problems()
    cell = source.keys.size("cell")
    simplify = source.keys.size("simplify", zero=True)
    return SiteLayer(
        layer, pd.DataFrame(covariates, index=ids), radius, width, cell, simplify, source.keys.size("side")
    )


def _drop_repeated_points(layer: Layer, column: str, source: Source) -> None:
    """Keep one row of each site whose point is listed again and again, as in a table of captures or of checks."""
    table = layer.table
    if table.frame[column].is_unique or (shapely.get_num_coordinates(layer.shapes) != 1).any():
        return
    again = table.frame[[column]].assign(_point=shapely.to_wkb(layer.shapes)).duplicated().to_numpy()
    if again.any():
        varying = [title for title, counts in table.frame.groupby(column).nunique().items() if counts.max() > 1]
        sizes = (size_column(table), source.keys.values.get("radius"), source.keys.values.get("area"))
        if (size := next((title for title in varying if title in sizes), None)) is not None:
            raise InputError(f"{layer.name}: a site has several values of '{size}'. Give each site one row.")
        varying = [title for title in varying if title not in layer.coordinates]
        table.frame = table.frame[~again].drop(columns=varying)
        layer.shapes = layer.shapes[~again]
        left = f" The columns that vary within a site ({quoted(varying)}) are no covariates of it." if varying else ""
        table.notes.append(f"{layer.name}: {counted(int(again.sum()), 'row')} only repeat a site and its point.{left}")


def _id_column(layer: Layer, named: list[str]) -> str:
    table = layer.table
    titles = [table.column(title, mend="Correct 'column'.") for title in named]
    if len(titles) == 1:
        return titles[0]
    if titles:
        return _joined_ids(layer, titles)
    if column := table.find("site"):
        return column
    others = [title for title in table.frame if title not in layer.coordinates]
    mend = "Beside the file's name, set column = \"...\" to the one with the sites' ids."
    usual = [title for name in (*ALIASES["site"], "id", "name") if (title := table.find(name))]
    distinct = [title for title in usual or others[: len(others) == 1] if table.frame[title].is_unique]
    column = next(iter(distinct or usual), None)
    if column is None and layer.coordinates and (not others or table.frame.duplicated(layer.coordinates).any()):
        table.notes.append(f"{layer.name}: has no column of ids, so each distinct point is a site.")
        return _joined_ids(layer, layer.coordinates)
    if column is None:
        text = f"{layer.name}: has no column 'site'. {suggest('site', (title[:60] for title in table.frame))} {mend}"
        raise InputError(problem(text, *(table.mend(f"The ids are in '{title}'", column=title) for title in others)))
    for other in distinct[1:]:
        ids = table.frame[column]
        other_ids = table.frame[other]
        if (ids != other_ids).any() and ids.isin(other_ids).any():
            raise InputError(f"{layer.name}: '{column}' and '{other}' give the same ids to different sites. {mend}")
    table.notes.append(f"{layer.name}: has no column 'site', so the sites' ids were taken from '{column}'.")
    return column


def _joined_ids(layer: Layer, titles: list[str]) -> str:
    """Give the layer a column `site`, made of several others."""
    first, *others = map(layer.table.ids, titles)
    layer.table.frame = layer.table.frame.assign(site=first.str.cat(others, sep="/").astype(object))
    return "site"


def size_column(table: Table) -> str | None:
    """The column that gives points a radius, or else an area, perhaps with a unit after its name."""
    # A radius in a unit of area is found too, so that its refusal can name the cause.
    for name, units in (("radius", LENGTH_UNITS | AREA_UNITS), ("area", AREA_UNITS)):
        with_units = [title for title in table.frame if fold(title).startswith(name) and unit_of(title) in units]
        if title := table.find(name) or next(iter(with_units), None):
            return title
    return None


def _radii(layer: Layer, source: Source, points: np.ndarray) -> Floats:
    """Each point's radius, from a key or else from a column."""
    table = layer.table
    values = source.keys.values
    own = size_column(table)
    if len(sizes_given := [key for key in ("radius", "area", "side") if key in values]) > 1:
        one, other = sizes_given[:2]
        raise InputError(f"{source.keys.source}: '{source.keys.path}' has both '{one}' and '{other}'. Keep one.")
    if "side" in values:
        return np.where(points, values["side"] / np.sqrt(2), np.nan)
    if key := next((key for key in ("radius", "area") if key in values), None):
        given = values[key]
        if own is not None and not isinstance(given, str):
            table.notes.append(f"{layer.name}: the key '{key}' sizes the sites, and not the column '{own}'.")
    elif own is not None:
        key = "radius" if fold(own).startswith("radius") else "area"
        given = own
    else:
        raise InputError(
            problem(
                f"{layer.name}: its sites are points, and a site needs an area. Beside the file's name, set radius = "
                "30 (the metres within which an animal can be caught) or side = 5 (for squares), or add a column "
                "'radius' or 'area'.",
                Mend("Discs", {f"{source.keys.path}.radius": 30}, asks="the radius in metres"),
                Mend("Squares", {f"{source.keys.path}.side": 5}, asks="the side in metres"),
            )
        )
    unit = values.get("area_unit") if key == "area" else None
    scale = AREA_UNITS[unit] if unit else 1.0
    if isinstance(given, str):
        title = table.column(given, mend=f"Correct '{key}'.")
        wanted = "m2" if key == "area" else "m"
        # The key overrules a column's name, but not a unit that its values carry.
        if unit is None or table.quantity(title)[1]:
            unit = table.unit(title, wanted)
            scale = 1.0
            given = table.measure(title, wanted, missing=True).to_numpy()
        else:
            given = table.numbers(title, missing=True).to_numpy()
        if looks_like_code(np.nanmax(given, initial=0)):
            table.question_wild(title, pd.Series(given, table.frame.index))
    sizes = np.where(points, given, np.nan) * scale
    radius = np.sqrt(np.maximum(sizes, 0) / np.pi) if key == "area" else sizes
    if (wrong := points & ~((radius >= 1e-3) & (radius < 1e6))).any():
        raise InputError(f"{layer.where(wrong)}: the {key} is missing, not above 0, or absurd. Correct it.")
    if key == "area" and unit is None and np.nanmedian(sizes) < 50:
        table.notes.append(
            warning(
                f'{layer.name}: its areas are small, but were read as m². For hectares, set area_unit = "ha".',
                table.mend("They are hectares", area_unit="ha"),
                table.mend("They are m²", area_unit="m2"),
            )
        )
    return radius


def outline_sites(read: SiteLayer, shapes: Shapes, found: Findings) -> Sites:
    """The sites' outlines, given their features in the working system. Overlapping polygons are added to `found`."""
    layer = read.layer
    points = ~np.isnan(read.radius)
    shapes = placing.as_areas(shapes, layer, read.width, found.notes)
    centres = planar.only(shapely.centroid(shapes), points)
    if points.any():
        shapes[points] = _as_discs(read, shapely.get_coordinates(centres), points, found.notes)
    if (flat := ~(shapely.area(shapes) > 1e-8)).any():
        raise InputError(f"{layer.where(flat)}: site {quoted(read.covariates.index[flat])} has no area. Draw it again.")
    sites = _one_each(Sites(layer.name, planar.as_array(map(planar.areal, shapes)), read.covariates, centres), found)
    _check_overlaps(sites, found)
    if read.simplify and not found.problems:
        sites = replace(sites, shapes=simplified(sites.shapes, read.simplify))
        found.notes.append(
            f"{layer.name}: simplified the outlines by up to {read.simplify:g} m, which changed no area."
        )
    return sites if read.cell is None or found.problems else _in_cells(sites, read.cell, found.notes)


def _as_discs(read: SiteLayer, places: Floats, points: np.ndarray, notes: list[str]) -> Shapes:
    """The outlines of the features that are `points`, which lie at `places`."""
    ids = read.covariates.index[points]
    if (twins := pd.DataFrame(places.round(2)).duplicated(keep=False).to_numpy()).any():
        raise InputError(
            f"{read.layer.where(np.flatnonzero(points)[twins])}: the sites {quoted(ids[twins], 10)} share their "
            "points. Correct the coordinates, or make them one site."
        )
    whole = discs(places, read.radius[points]) if read.side is None else squares(places, read.side)
    shapes = split_discs(whole, places, read.layer.name)
    lost = shapely.area(whole) - shapely.area(shapes)
    shared = lost > 1e-6 * shapely.area(whole)
    if read.side is not None:
        shapes = np.where(shared, shapes, whole)
    if shared.any():
        notes.append(
            f"{read.layer.name}: the {'squares' if read.side else 'discs'} of {counted(int(shared.sum()), 'site')} "
            f"overlap ({listing(ids[shared])}). "
            f"The shared ground went to the nearest centre, which took {placing.square_metres(lost.sum())} "
            "from their areas in all."
        )
    return shapes


def _one_each(sites: Sites, found: Findings) -> Sites:
    """Join the polygons that share an id."""
    if sites.ids.is_unique:
        return sites
    first = ~sites.ids.duplicated()
    repeated = sites.ids[sites.ids.duplicated()].unique()
    shapes = sites.shapes.copy()
    rows = sites.covariates.groupby(level=0, sort=False)
    for parts in rows.indices.values():
        if len(parts) > 1:
            shapes[parts[0]] = shapely.union_all(shapes[parts])
    differing = rows.nunique() > 1
    note = f"{sites.name}: several polygons have the id {quoted(repeated)}, and were joined into one site each."
    if differing.any(axis=None):
        note += f" Where they differ in {quoted(differing.columns[differing.any()])}, the value counts as missing."
    found.notes.append(note)
    return Sites(sites.name, shapes[first], rows.first().mask(differing), sites.centres[first])


def _check_overlaps(sites: Sites, found: Findings) -> None:
    """Refuse overlaps, but for those that are thin enough to be snapped away."""
    cores = shapely.buffer(sites.shapes, -planar.snap_distance(sites.shapes, sites.shapes) / 2, join_style="mitre")
    tree = shapely.STRtree(cores)
    pairs = []
    for one, core in enumerate(cores):
        pairs += [(one, other) for other in sorted(tree.query(core, predicate="intersects")) if other > one]
        if len(pairs) > 10:
            break
    for one, other in pairs[:10]:
        area = placing.square_metres(sites.shapes[one].intersection(sites.shapes[other]).area)
        found.problems.append(
            f"{sites.name}: the sites '{sites.ids[one]}' and '{sites.ids[other]}' overlap by {area}. "
            "An animal can be in one site only: redraw them, or give both the same id."
        )
    if len(pairs) > 10:
        found.problems.append(f"{sites.name}: more sites overlap than those named. Check that none is there twice.")


def _in_cells(sites: Sites, cell: float, notes: list[str]) -> Sites:
    """Cut the large sites into cells, which keep their site's covariates and gain its id as `parent`."""
    west, south, east, north = shapely.bounds(sites.shapes).T
    count = (np.ceil((east - west) / cell) * np.ceil((north - south) / cell)).sum()
    limits.check(count, limits.SITES, where=sites.name, what="cells", mend="Raise 'cell'.")
    cells = [cut(shape, cell) for shape in sites.shapes]
    counts = np.array([len(parts) for parts in cells])
    owner = np.repeat(np.arange(len(cells)), counts)
    ids = [
        f"{name}-{number}" if total > 1 else name
        for name, total in zip(sites.ids, counts, strict=True)
        for number in range(1, total + 1)
    ]
    if len(set(ids)) < len(ids) or "parent" in sites.covariates:
        raise InputError(f"{sites.name}: a cell's id, or the column 'parent', is there already. Rename yours.")
    covariates = sites.covariates.iloc[owner].assign(parent=sites.ids[owner]).set_axis(pd.Index(ids, name="site"))
    if (counts > 1).any():
        notes.append(
            f"{sites.name}: cut {counted(int((counts > 1).sum()), 'site')} into {counts[counts > 1].sum():,} cells "
            f"of about {placing.metres(cell)}, which are now the sites."
        )
    shapes = planar.as_array(part for parts in cells for part in parts)
    return Sites(sites.name, shapes, covariates, planar.only(sites.centres[owner], counts[owner] == 1))
