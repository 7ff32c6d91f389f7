"""secr's trap files: detector, x, y, then usage, then covariates after a slash."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.field.searches import everywhere
from fem_diffusion.readers.findings import at_rows, quoted
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.programs.converted import covariate_names
from fem_diffusion.readers.programs.lines import Lines
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import fold, is_numeral
from fem_diffusion.text import counted

TOPIC = ("trap", "detector", "site")
_ON_LINE = 0.003
"""A capture is on a line within this share of its length. It allows for rounding; more would take in thin polygons."""
_TRANSECTS = "Transects have no area and cannot be sites: give them as lines in a map layer, with a 'width'."


@dataclass(frozen=True, eq=False)
class Traps:
    """A trap file, read."""

    name: str
    sites: pd.DataFrame
    """`site`, then `x` and `y` or `geometry`, then covariates; indexed by row number."""
    usage: pd.DataFrame | None
    """Effort, one row a detector and one column an occasion."""
    open_lines: tuple[shapely.LineString, ...] = ()
    """The outlines that the file does not close, which may be transects."""

    def refuse_transects(self, captures: Table) -> None:
        """Stop if every capture lies on an outline that the file does not close."""
        if not self.open_lines or "x" not in captures.frame or len(captures.frame) < 3:
            return
        lines = shapely.MultiLineString(self.open_lines)
        points = shapely.points(*(captures.loose_numbers(axis).to_numpy() for axis in "xy"))
        if (shapely.distance(lines, points) <= _ON_LINE * lines.length / len(self.open_lines)).all():
            raise InputError(
                f"{self.name}: looks like transects, since every capture of {captures.name} lies on one of its lines. "
                f"{_TRANSECTS} If they are polygons, repeat the first corner of each as its last."
            )

    def efforts(self, occasions: pd.Series) -> pd.DataFrame:
        """`time, site, effort` from the usage. `occasions` holds times, indexed by occasion from 0."""
        assert self.usage is not None
        if occasions.index.max() >= self.usage.shape[1]:
            raise InputError(f"{self.name}: its usage covers fewer occasions than the captures have. Complete it.")
        searches = everywhere(occasions.to_numpy(), list(self.usage.index), self.name)
        return searches.assign(effort=self.usage.to_numpy().T[occasions.index].ravel())


def is_trap_file(lines: Lines) -> bool:
    """Whether a file has no header row, or the one that secr writes."""
    if not lines.rows or len(lines.rows[0]) < 3 or not all(map(is_numeral, lines.rows[0][1:3])):
        return False
    names = [fold(word) for word in lines.header]
    own = names[:3] in (["detector", "x", "y"], ["trapid", "x", "y"]) and not {"radius", "area"} & set(names)
    return own or not lines.headed


def read_traps(lines: Lines, keys: Keys, notes: list[str]) -> Traps:
    """Point detectors, or polygons if an id has several rows."""
    if not lines.rows:
        raise InputError(f"{lines.name}: holds no detectors. Each needs a row with its id, x and y.")
    table = lines.table([row[:3] for row in lines.rows], ["site", "x", "y"], keys)
    points = pd.DataFrame({"site": table.ids("site"), "x": table.numbers("x"), "y": table.numbers("y")})
    first = ~points.site.duplicated().to_numpy()
    limits.check(first.sum(), limits.SITES, where=lines.name, what="sites", mend="Join detectors that lie together.")
    if not first.all() and any("transect" in fold(word) for word in lines.header[:1]):
        raise InputError(f"{lines.name}: its header says that it holds transects. {_TRANSECTS}")
    usage, values = zip(*(_tail(lines, row[3:]) for row in lines.rows), strict=True)
    heads = Lines(lines.name, [], list(points.index[first]), lines.header, lines.headed, lines.notes)
    values_of = [row for row, kept in zip(values, first, strict=True) if kept]
    covariates = heads.table(values_of, _names(lines, keys, max(map(len, values_of))), keys)
    sites = points if first.all() else _polygons(points, lines.name)
    sites = sites.join(pd.DataFrame({title: covariates.covariate(title) for title in covariates.frame}))
    effort = _usage(heads, [row for row, kept in zip(usage, first, strict=True) if kept], keys)
    kind = counted(len(sites), "point detector" if first.all() else "polygon")
    notes.extend([*lines.notes, f"{lines.name}: read as a secr trap file of {kind}."])
    paths = [] if first.all() else [part[["x", "y"]].to_numpy() for _, part in points.groupby("site", sort=False)]
    open_lines = tuple(shapely.LineString(path) for path in paths if (path[0] != path[-1]).any())
    if open_lines:
        notes.append(
            f"{lines.name}: closed {counted(len(open_lines), 'outline')} from the last corner to the first. "
            "If they are lines and not areas, that is wrong."
        )
    return Traps(lines.name, sites, None if effort is None else effort.set_axis(sites.site), open_lines)


def stack_traps(files: list[Traps]) -> Traps:
    """The detectors of several files, such as one for each grid."""
    if len(files) == 1:
        return files[0]
    name = " + ".join(file.name for file in files)
    sites = pd.concat([file.sites for file in files]).drop_duplicates()
    if (again := sites.site.duplicated()).any() or len({"x" in file.sites for file in files}) > 1:
        raise InputError(
            f"{name}: the files must all hold points or all polygons, and no two detectors may share an id "
            f"({quoted(sites.site[again]) or 'none do'}). Rename them, or make each file a part of a joint study."
        )
    usages = [file.usage for file in files if file.usage is not None]
    if usages and (
        len(usages) < len(files) or len({usage.shape[1] for usage in usages}) > 1 or len(sites) < sum(map(len, usages))
    ):
        raise InputError(f"{name}: each detector needs one usage, for the same occasions in every file. Complete it.")
    lines = tuple(line for file in files for line in file.open_lines)
    return Traps(
        name, sites.reset_index(drop=True).rename(lambda at: at + 1), pd.concat(usages) if usages else None, lines
    )


def _tail(lines: Lines, cells: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """The usage and the covariates of one row."""
    slash = next((position for position, cell in enumerate(cells) if "/" in cell), None)
    if slash is not None:
        before, _, after = cells[slash].partition("/")
        values = [after.strip(), *cells[slash + 1 :]] if after.strip() else list(cells[slash + 1 :])
        return " ".join([*cells[:slash], before]).split(), values
    named = lines.headed and len(lines.header) > 3 and not re.match(r"usage|effort|\D{0,3}\d", lines.header[3], re.I)
    return ([], list(cells)) if named else (" ".join(cells).split(), [])


def _names(lines: Lines, keys: Keys, count: int) -> list[str]:
    """The covariates' names: from the key, or else the end of the header."""
    words = [word for word in " ".join(lines.header[3:]).rpartition("/")[2].split() if fold(word) != "usage"]
    words = lines.header[3:] if lines.headed and len(lines.header) == 3 + count else words
    given = keys.names("covariates")
    if given is None and [fold(word) for word in lines.header[1:3]] == ["x", "y"] and len(words) == count:
        given = words
    return covariate_names(given, count, lines.name, ("site", "x", "y", "geometry"))


def _usage(heads: Lines, rows: list[list[str]], keys: Keys) -> pd.DataFrame | None:
    if not any(rows):
        return None
    if all(len(row) == 1 and re.fullmatch("[01]+", row[0]) for row in rows):
        rows = [list(row[0]) for row in rows]
    elif all(len(row) == 1 and re.fullmatch("[0-9]{2,}", row[0]) and len(row[0]) == len(rows[0][0]) for row in rows):
        heads.notes.append(
            f"{heads.name}: read usage such as '{rows[0][0]}' as one digit an occasion, each the effort then. If it is "
            "a covariate, put a / before it; if it is the effort of a single occasion, write it with a decimal point."
        )
        rows = [list(row[0]) for row in rows]
    occasions = max(map(len, rows))
    if short := [number for number, row in zip(heads.numbers, rows, strict=True) if len(row) < occasions]:
        raise InputError(
            f"{heads.name}, {at_rows(short)}: the usage covers fewer than the {occasions} occasions of other rows. "
            "Complete it (a spreadsheet drops leading zeros), and put a / before any covariates."
        )
    limits.check(occasions, limits.SEARCH_TIMES, where=heads.name, what="occasions", mend="Check the usage.")
    table: Table = heads.table(rows, [f"usage on occasion {position + 1}" for position in range(occasions)], keys)
    try:
        effort = np.column_stack([table.numbers(title) for title in table.frame])
    except InputError as error:
        raise InputError(f"{error} If it is a covariate, put a / before it.") from error
    if (negative := (effort < 0).any(axis=1)).any():
        raise InputError(f"{table.where(table.frame.index[negative])}: the usage is negative. Use 0 for no search.")
    return pd.DataFrame(effort)


def _polygons(points: pd.DataFrame, name: str) -> pd.DataFrame:
    """One row a polygon, under the number of its first row."""
    corners = points.drop_duplicates().groupby("site", sort=False).size()
    if len(few := corners.index[corners < 3]):
        repeated = points.site.duplicated(keep=False)
        wrong = points[repeated] if len(few) == len(corners) or repeated.mean() < 0.5 else points[points.site.isin(few)]
        raise InputError(
            f"{name}, {at_rows(wrong.index)}: {quoted(wrong.site)} is neither a point nor a polygon. Give each point "
            "detector one row, or each polygon three corners or more. Transects have no area and cannot be sites."
        )
    groups = points.groupby("site", sort=False)
    sites = points.drop_duplicates("site")[["site"]]
    return sites.assign(geometry=[shapely.Polygon(part[["x", "y"]].to_numpy()) for _, part in groups])
