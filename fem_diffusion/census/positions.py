"""The sites' positions, and the distances between them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
from scipy.spatial.distance import pdist, squareform

from fem_diffusion.census import titles
from fem_diffusion.census.options import choice
from fem_diffusion.errors import Caution, InputError, listing, suggest
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.tables import TABLE_KEYS, Table, read_table, units
from fem_diffusion.readers.tables.coordinates import read_axis
from fem_diffusion.text import figure

SITE = (*titles.NAMES["site"], *titles.LIKELY_SITE)
KEYS = (*TABLE_KEYS, "column", *titles.AXES, "unit")
"""The options of a table of positions: also its own titles for the site and the coordinates, and the unit of x, y."""
NAME_THEM = (
    "To name the coordinates' columns, give --column x=NAME --column y=NAME, or lon= and lat=; in Python, "
    'options={"sites": {"x": NAME, "y": NAME}}.'
)
_STATE_UNIT = 'State the unit with --option sites.unit=km (or m); in Python, options={"sites": {"unit": "km"}}.'
_DEGREE = 111_320.0
"""Metres in a degree of latitude."""
_CLOSE = 50.0
"""Sites that all lie this close, in no stated unit, earn a warning."""
_SMALL = 1000.0
"""And this close, a note."""
_DISTORTION = 0.02
"""The share by which a map projection may stretch a distance."""


class _Pair(NamedTuple):
    """Two columns of coordinates, with a row for each site."""

    titles: tuple[str, str]
    points: np.ndarray
    degrees: bool
    unit: str | None = None
    """Of x and y, where it is known."""

    @property
    def metres(self) -> float:
        """In one unit of the coordinates."""
        return _DEGREE if self.degrees else units.LENGTH_UNITS[self.unit or "m"]

    @property
    def distances(self) -> np.ndarray:
        return _geodesic(self.points) if self.degrees else squareform(pdist(self.points)) * self.metres

    @property
    def rounding(self) -> float:
        """The metres to which the coordinates are rounded."""
        for step in 10.0 ** np.arange(4, -8, -1):
            steps = self.points / step
            if np.abs(steps - np.rint(steps)).max() < 1e-4 and np.abs(steps).max() >= 0.5:
                return float(step * self.metres)
        return 0.0

    def __str__(self) -> str:
        return "'{}' and '{}'".format(*self.titles)


def has_positions(table: Table, options: Mapping[str, Any]) -> bool:
    """Whether a table has columns of coordinates, or the options name some."""
    return any(options.get(axis) for axis in titles.AXES) or bool(_found_titles(table))


def read_distances(
    source: Any,
    wanted: Sequence[str] | None,
    notes: list[str],
    *,
    options: Mapping[str, Any] | None = None,
) -> tuple[tuple[str, ...], np.ndarray]:
    """The `wanted` sites, or all, and the metres between them: geodesic from lon and lat, or straight from x and y.

    `options` has the `KEYS`. Notes and warnings are both added to `notes`.
    """
    options = options or {}
    named = [str(options[key]) for key in ("column", *titles.AXES) if options.get(key)]
    expect = [*named, *SITE, *(name for axis in titles.AXES.values() for name in axis)]
    table = read_table(
        source, name="the sites", options=options, expect=expect, topic=("site", "colon"), words=wanted or ()
    )
    table = replace(titles.without_ignored(table), notes=list(table.notes))
    if table.frame.empty:
        raise InputError(f"{table.name}: has no rows. Give a row for each site.")
    names = table.ids(_site_column(table, wanted, options.get("column")))
    sites = tuple(dict.fromkeys(names) if wanted is None else wanted)
    if absent := sorted(set(sites) - set(names)):
        raise InputError(
            f"{table.name}: has no row for {quoted(absent)}. Add a position for each site of the counts, or spell "
            f"them alike. {suggest(absent[0], names.unique())}"
        )
    table.frame = table.frame[names.isin(sites)]
    pairs = _pairs(table, names[names.isin(sites)], sites, options)
    pair = pairs[0] if len(pairs) == 1 else _better(table, *pairs)
    table.notes.extend(_remarks_on_unit(table.name, pair))
    distances = pair.distances
    if len(same := np.argwhere(np.triu(distances == 0, 1))):
        shared = listing((f"'{sites[i]}' and '{sites[j]}'" for i, j in same), 3)
        table.notes.append(f"{table.name}: {shared} have the same position, so the distance between them is 0.")
    notes.extend(table.notes)
    return sites, distances


def _site_column(table: Table, wanted: Sequence[str] | None, named: Any) -> str:
    """The column with a site's title, unless only another holds the wanted names."""
    usual = list(table.matching([str(named), *SITE] if named else SITE))
    others = [title for title in table.frame if not titles.is_coordinate(title)]
    for title in [*usual, *others] if wanted else usual:
        if set(wanted or ()) <= set(table.frame[title].map(str)):
            if title not in usual:
                table.notes.append(f"{table.name}: took '{title}' as the site.")
            return title
    return usual[0] if usual else table.column("site", mend="Give a table of site, x, y or of site, lon, lat.")


def _found_titles(table: Table) -> dict[bool, tuple[str, str]]:
    """The pairs of columns that have the titles of coordinates, by whether they are degrees."""
    found = {}
    for degrees, axes in ((True, ("lon", "lat")), (False, ("x", "y"))):
        first, second = (titles.axis_column(table, axis) for axis in axes)
        if first and second and not (degrees and table.from_points):
            found[degrees] = first, second
    return found


def _named_titles(table: Table, options: Mapping[str, Any]) -> dict[bool, tuple[str, str]]:
    found = {}
    for degrees, axes in ((True, ("lon", "lat")), (False, ("x", "y"))):
        if any(options.get(axis) for axis in axes):
            first, second = (
                table.column(str(options.get(axis) or titles.axis_column(table, axis) or axis), mend=NAME_THEM)
                for axis in axes
            )
            if first == second:
                raise InputError(f"{table.name}: '{first}' is named as both {' and '.join(axes)}. Name two columns.")
            found[degrees] = first, second
    return found


def _pairs(table: Table, names: pd.Series, sites: tuple[str, ...], options: Mapping[str, Any]) -> list[_Pair]:
    """Each pair of coordinates that can be read, degrees first."""
    columns = _named_titles(table, options) or _found_titles(table)
    if not columns:
        absent = "y" if titles.axis_column(table, "x") else "x"
        table.column(absent, mend=f"Give x and y in metres, or lon and lat in degrees. {NAME_THEM}")
    pairs = []
    problems = []
    for degrees, both in columns.items():
        try:
            pairs.append(_read_pair(table, both, degrees, names, sites, options.get("unit")))
        except InputError as error:
            problems.append(error)
    if not pairs:
        raise problems[0]
    for problem in problems:
        text = f"{table.name}: used {pairs[0]}, since the other pair of coordinates cannot be read. {problem}"
        table.notes.append(Caution("coordinates", text))
    return pairs


def _read_pair(
    table: Table, both: tuple[str, str], degrees: bool, names: pd.Series, sites: tuple[str, ...], stated: Any
) -> _Pair:
    x, x_unit = _coordinate(table, both[0])
    y, y_unit = _coordinate(table, both[1])
    points = pd.DataFrame({"x": x, "y": y})
    degrees = degrees or "degree" in (x_unit, y_unit)
    if systems.is_real(table.crs) and both == (table.find("x"), table.find("y")):
        points[["x", "y"]] = systems.move(points.to_numpy(), table.crs, systems.LONLAT)
        degrees = True
    if degrees and (wrong := ~(points["x"].between(-180, 360) & points["y"].between(-90, 90))).any():
        raise InputError(
            f"{table.where(points.index[wrong])}: '{both[0]}' and '{both[1]}' are not a longitude and a latitude "
            "in degrees. Swap them if they are swapped; if they are metres, call the columns x and y."
        )
    distinct = points.assign(site=names).drop_duplicates()
    if len(twice := distinct[distinct.duplicated("site", keep=False)]):
        raise InputError(
            f"{table.where(twice.index)}: more than one position is given for {quoted(twice['site'])}. "
            "Keep one row for each site."
        )
    lengths = {unit for unit in (x_unit, y_unit) if unit in units.LENGTH_UNITS}
    if stated is not None:
        lengths = {titles.length_unit(str(stated)) or choice("The sites' unit", stated, units.LENGTH_UNITS)}
    if len(lengths) > 1:
        raise InputError(f"{table.name}: '{both[0]}' and '{both[1]}' are in different units. Convert one of them.")
    return _Pair(both, distinct.set_index("site").loc[list(sites)].to_numpy(), degrees, next(iter(lengths), None))


def _coordinate(table: Table, title: str) -> tuple[pd.Series, str | None]:
    """A column and its unit, which may also be run together with the axis, as in "xkm"."""
    values, unit = read_axis(table, title)
    return values, unit or (titles.length_unit(title[1:]) if title[:1] in "xyXY" else None)


def _better(table: Table, degrees: _Pair, plane: _Pair) -> _Pair:
    """The more precise pair. Where they disagree throughout it is the degrees, which have no unit to mistake."""
    on_earth = degrees.distances
    on_map = plane.distances
    excess = np.abs(on_earth - on_map) - np.sqrt(2) * (degrees.rounding + plane.rounding) - _DISTORTION * on_earth
    wrong = squareform(excess > 0, checks=False)
    if wrong.any() and wrong.mean() > 0.75:
        used = degrees
        other = plane
        why = "whose unit is beyond doubt"
    elif plane.rounding < degrees.rounding > 2:
        used = plane._replace(unit=plane.unit or "m")
        other = degrees
        why = "which are more precise"
    else:
        used = degrees
        other = plane
        why = "which are as precise as need be"
    table.notes.append(f"{table.name}: has two pairs of coordinates. Used {used}, {why}, and not {other}.")
    if wrong.any():
        worst = int(excess.argmax())
        text = (
            f"{table.name}: the two pairs of coordinates disagree by more than rounding explains. A distance of "
            f"{figure(on_earth.flat[worst])} m by {degrees} is {figure(on_map.flat[worst])} m by {plane}. "
            f"Correct them, or name the right pair. {NAME_THEM}"
        )
        table.notes.append(Caution("coordinates", text))
    return used


def _remarks_on_unit(name: str, pair: _Pair) -> Iterator[str]:
    if pair.degrees or pair.unit == "m" or len(pair.points) < 2:
        return
    if pair.unit:
        yield f"{name}: {pair} are in {pair.unit}. Distances and scales are given in metres."
        return
    span = pair.distances.max()
    x, y = pair.points.T
    like_utm_in_km = ((x > 100) & (x < 1000) & (y > 1000) & (y < 10_000)).all() and span < y.min() / 2
    if span < _CLOSE or like_utm_in_km:
        yield Caution(
            "coordinates",
            f"{name}: {pair} were taken as metres, so all the sites lie within {figure(span, 3)} m of each other. The "
            f"coordinates may not be metres. {_STATE_UNIT} If they are degrees, call the columns lon and lat.",
        )
    elif span < _SMALL:
        yield (
            f"{name}: {pair} are taken as metres on a plane, though they are small. If they are degrees, call the "
            f"columns lon and lat. {_STATE_UNIT}"
        )


def _geodesic(points: np.ndarray) -> np.ndarray:
    if len(points) < 2:
        return np.zeros((len(points), len(points)))
    i, j = np.triu_indices(len(points), 1)
    ends = (axis.tolist() for axis in (*points[i].T, *points[j].T))
    return squareform(pyproj.Geod(ellps="WGS84").inv(*ends)[2])
