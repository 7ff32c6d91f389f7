"""Coordinates in the field tables: as a way to name the site, or as exact positions."""

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.notes import Mend, rule_mends
from fem_diffusion.readers.aliases import is_degrees
from fem_diffusion.readers.field.histories import is_among, is_first
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.spec import Rules
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.maps.offmap import explain_offset, locate
from fem_diffusion.readers.maps.systems import named_system
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import as_text, fold
from fem_diffusion.readers.tables.coordinates import DEGREE, read_coordinates
from fem_diffusion.readers.tables.units import LENGTH_UNITS
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.text import counted

SNAP = 1.0
"""Metres outside a site that the rounding of coordinates explains."""
_ERRORS_OUTSIDE = 3
"""So many position errors outside a site, a recapture still counts as in it. More would hide mistyped points."""
_INSIDE = 1e-3
"""Metres by which a moved position lies within its site, so that no rounding puts it out again."""


def unpack_points(table: Table) -> None:
    """Turn a column of shapely points into x and y. A stated system is that of the points, so then they come first."""
    if "geometry" in table.frame and (table.crs or not {"x", "y"} & set(table.frame)):
        cells = table.frame.geometry
        points = [cell if isinstance(cell, shapely.Point) and not cell.is_empty else None for cell in cells]
        if any(points):
            x, y = ([as_text(getattr(point, axis, None)) for point in points] for axis in "xy")
            others = table.frame[[title for title in table.frame if fold(title) not in ("x", "y")]]
            table.frame = others.assign(x=x, y=y)
            table.from_points = True


def read_places(roles: Roles, sites: SiteIds, *, exact: bool) -> dict[str, object]:
    """Each row's `site`, or its `x` and `y`. If positions are `exact`, both where the table has both."""
    table = roles.table
    named = roles.source.columns
    has_site = bool(roles.find("site"))
    has_point = bool(roles.find("x") and roles.find("y"))
    only_point = (not named.get("site") and bool(named.get("x"))) or (has_point and not has_site)
    places: dict[str, object] = {}
    if not only_point:
        places["site"] = sites.cells(roles)
        roles.used.update(("x", "y") if table.from_points else ())
    if only_point or (exact and has_point):
        (x,) = roles.take("x")
        (y,) = roles.take("y")
        points, unit = read_coordinates(table, x, y, missing=not only_point)
        table.stored_units = table.stored_units | {x: unit or ""}
        if (half := np.isnan(points).sum(axis=1) == 1).any():
            where = table.where(table.frame.index[half])
            raise InputError(f"{where}: has only one of '{x}' and '{y}'. Give both or neither.")
        places |= {"x": points[:, 0], "y": points[:, 1]}
        table.crs = roles.source.keys.label("crs") or table.crs
        if table.crs is None and (is_degrees(x) or unit == DEGREE):
            table.crs = named_system(points, f"'{x}' and '{y}'", table.name, table.notes)
    return places


def to_map_units(rows: Rows, landscape: Landscape) -> None:
    """Convert coordinates that state a unit of length into that of their coordinate system."""
    unit = rows.table.stored_units.get(rows.columns["x"][0])
    if unit in LENGTH_UNITS:
        crs = landscape.user_crs if rows.table.crs is None else systems.parse(rows.table.crs, "'crs'")
        factor = systems.units_in(LENGTH_UNITS[str(unit)], crs)
        rows.core[["x", "y"]] *= factor
        if factor != 1:
            rows.table.notes.append(f"{rows.table.name}: read the coordinates in {unit}.")


def _locate(rows: Rows, part: pd.DataFrame, landscape: Landscape, snap: float) -> tuple[np.ndarray, np.ndarray]:
    try:
        return locate(landscape, part.x.to_numpy(), part.y.to_numpy(), crs=rows.table.crs, snap=snap)
    except InputError as error:
        raise InputError(*(f"{rows.table.name}: {problem}" for problem in error.problems)) from error


def _note_moved(rows: Rows, part: pd.DataFrame, distances: np.ndarray, found: Findings) -> None:
    if len(part):
        found.notes.append(
            f"{rows.where(part)}: moved {counted(len(part), 'capture')} into the nearest site, by up to "
            f"{distances.max():.3g} m."
        )


def _report_outside(
    rows: Rows, part: pd.DataFrame, gaps: np.ndarray, cause: str, rules: Rules, found: Findings
) -> None:
    low = gaps.min()
    high = gaps.max()
    gap = f"{low:,.1f} m" if low == high else f"{low:,.1f} to {high:,.1f} m"
    what = f"{counted(len(part), 'capture')} outside every site, {gap} from the nearest"
    if rules.outside == "drop" and len(part) < len(rows.core):
        found.notes.append(f"{rows.where(part)}: dropped {what}. {cause}".rstrip())
    else:
        found.refuse(
            f"{rows.where(part)}: {what}. {cause}{' ' if cause else ''}Correct the coordinates or their "
            "'crs', or under [data] set snap = METRES to use the nearest site, or outside = \"drop\".",
            Mend("Use the nearest site", {"data.snap": float(np.ceil(min(high, 1e5)))}, asks="metres"),
            *rule_mends("outside", drop="Leave them out"),
        )


def place(rows: Rows, landscape: Landscape, rules: Rules, found: Findings) -> None:
    """Give each capture the site that holds its coordinates. Those outside leave, as a problem or with a note."""
    core = rows.core
    names, distances = _locate(rows, core, landscape, SNAP if rules.snap is None else rules.snap)
    site = pd.Series(names, index=core.index, dtype=object)
    outside = site.isna().to_numpy()
    near = ~outside & (distances > 0)
    _note_moved(rows, core[near], distances[near], found)
    if outside.any():
        cause = explain_offset(landscape, core.x[outside], core.y[outside], crs=rows.table.crs)
        _report_outside(rows, core[outside], distances[outside], cause, rules, found)
    rows.core = core.assign(site=site).drop(columns=["x", "y"])[~outside]
    if rows.kind == "captures" and rows.core.site.nunique() == 1 and core.x.nunique() > 1:
        found.warn(
            f"{rows.table.name}: all its coordinates lie in one site, and moves within a site are not used. To use "
            "them, set position_error = METRES under [data]; or cut the site into cells, with cell = METRES beside "
            "the name of the sites' file.",
            Mend("Use the positions", {"data.position_error": 3}, asks="metres"),
            Mend("Cut the site into cells", {"landscape.sites.cell": 20}, asks="metres"),
        )


def keep_positions(rows: Rows, landscape: Landscape, rules: Rules, found: Findings) -> None:
    """Put one file's positions in the landscape's metres. A row that has not `named` its site gets the nearest."""
    core = rows.core.assign(site=rows.core.get("site", ""))
    given = core[core.x.notna()]
    nearest, distances = _locate(rows, given, landscape, np.finfo(float).max)
    crs = landscape.user_crs if rows.table.crs is None else systems.parse(rows.table.crs, "'crs'")
    points = systems.move(given[["x", "y"]].to_numpy(), crs, landscape.crs)
    on_map = np.logical_or.reduce([shapely.intersects_xy(shape, *points.T) for shape in landscape.habitats.values()])
    lost = given[~on_map & ~(distances <= _reach(rules))]
    if len(lost):
        what = f"{counted(len(lost), 'position')} off the map, where no animal can be"
        cause = explain_offset(landscape, lost.x, lost.y, crs=rows.table.crs)
        if rules.outside == "drop" and rows.kind == "captures" and len(lost) < len(core):
            found.notes.append(f"{rows.where(lost)}: dropped {what}. {cause}".rstrip())
        else:
            found.refuse(
                f"{rows.where(lost)}: {what}. {cause}{' ' if cause else ''}Correct the coordinates or their "
                "'crs', or extend the map with 'margin' under [landscape].",
                Mend("Extend the map", {"landscape.margin": 1000}, asks="metres"),
                *rule_mends("outside", drop="Leave them out"),
            )
    core["named"] = ~core.site.isin(["", "NA"]) | core.x.isna()
    core["on_map"] = pd.Series(on_map, given.index).reindex(core.index, fill_value=True)
    core["site"] = core.site.where(core.named, pd.Series(nearest, given.index, dtype=object))
    core.loc[given.index, ["x", "y"]] = points
    rows.core = core.drop(lost.index)


def _reach(rules: Rules) -> float:
    """How far outside a site a recapture may lie, in metres."""
    return max(SNAP, _ERRORS_OUTSIDE * (rules.position_error or 0)) if rules.snap is None else rules.snap


def settle_positions(rows: Rows, landscape: Landscape, rules: Rules, found: Findings) -> None:
    """Bring each position into its site. A release away from the sites stays where it is, and has no site."""
    core = rows.core[rows.core.x.notna()]
    shapes = np.array([landscape.sites[site] for site in core.site], dtype=object)
    points = shapely.points(core[["x", "y"]].to_numpy())
    gaps = shapely.distance(shapes, points)
    release = is_first(rows.core)[core.index].to_numpy() | (rows.kind == "releases")
    snap = 0.0 if rows.kind == "releases" else SNAP if rules.snap is None else rules.snap
    named = core.named.to_numpy(bool)
    free = release & ~named & core.on_map.to_numpy(bool) & (gaps > snap)
    far = ~free & (gaps > _reach(rules))
    near = ~free & ~far & (gaps > 0)
    if (far & named).any():
        found.refuse(
            f"{rows.where(core[far & named])}: the position is up to {gaps[far & named].max():,.1f} m outside the "
            f"site that the row names ({quoted(core.site[far & named])}). Correct one of them, or set "
            'columns = { site = "" } beside the file\'s name to go by the positions alone.',
            rows.table.mend("Go by the positions alone", columns={"site": ""}),
        )
    if (far & ~named).any():
        _report_outside(rows, core[far & ~named], gaps[far & ~named], "", rules, found)
    _note_moved(rows, core[near], gaps[near], found)
    inner = {site: landscape.sites[site].buffer(-_INSIDE) for site in core.site[near].unique()}
    paths = shapely.shortest_line(np.array([inner[site] for site in core.site[near]], dtype=object), points[near])
    rows.core.loc[core.index[near], ["x", "y"]] = shapely.get_coordinates(paths)[::2]
    rows.core["site"] = rows.core.site.astype(object)
    rows.core.loc[core.index[free], "site"] = None
    rows.core = rows.core.drop(core.index[far])


def forget_in_traps(rows: Rows, traps: pd.DataFrame, searches: pd.DataFrame) -> None:
    """Take the position from each catch in a trap, which stands for the whole trap."""
    trapped = is_among(rows.core, traps, "end") & ~is_among(rows.core, searches[searches.effort > 0])
    rows.core.loc[trapped, ["x", "y"]] = np.nan
