"""The table of captures, row by row: who, when, where, and whether released."""

import numpy as np
import pandas as pd
from shapely import Point

from fem_diffusion.errors import InputError
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.aliases import is_degrees
from fem_diffusion.readers.field.ids import SiteIds, animal_ids
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.spec import Rules, Source
from fem_diffusion.readers.findings import Findings, counted, quoted
from fem_diffusion.readers.maps.offmap import explain_offset, locate
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import as_text, fold
from fem_diffusion.study.landscape import Landscape

YES = frozenset("1 1.0 true t yes y x ja j oui si sí sim wahr vrai kyllä".split())  # noqa: SIM905
NO = frozenset("0 0.0 false f no n nein nej non não falsch faux ei".split())  # noqa: SIM905
_FATES = ("dead", "died", "death", "killed", "removed", "collected", "fate")


def read_captures(table: Table, source: Source, sites: SiteIds, rules: Rules, found: Findings) -> Rows:
    """Rows with `individual`, `released`, and either `site` or `x` and `y`."""
    _unpack_points(table)
    roles = Roles(table, source, found)
    core: dict[str, object] = {}
    by_position = "site" not in source.columns and "x" in source.columns
    by_position |= not roles.find("site") and bool(roles.find("x") and roles.find("y"))
    stopped = Findings()
    with stopped.collecting():
        core["individual"] = animal_ids(roles, rules, found)
    with stopped.collecting():
        times = roles.times()
    with stopped.collecting():
        if by_position:
            (x,), (y,) = roles.take("x"), roles.take("y")
            core["x"], core["y"] = table.numbers(x).to_numpy(), table.numbers(y).to_numpy()
            table.crs = source.keys.label("crs") or table.crs or ("EPSG:4326" if is_degrees(x) else None)
        else:
            core["site"] = sites.cells(roles)
            roles.used.update(("x", "y") if table.from_points else ())
    stopped.raise_problems()
    core["released"] = _released(table, roles, found)
    _note_species(table)
    return roles.rows(core, times)


def _note_species(table: Table) -> None:
    for title in table.frame:
        if fold(title) in ("species", "taxon") and len(names := table.frame[title][~table.missing(title)].unique()) > 1:
            table.notes.append(
                f"{table.name}: holds several species ({quoted(names)}), which are analysed together. To keep one, "
                f"set select = {toml.value({title: names[0]})} beside the file's name."
            )


def _unpack_points(table: Table) -> None:
    """Turn a column of shapely points into x and y."""
    if "geometry" in table.frame and not {"x", "y"} & set(table.frame):
        points = [cell if isinstance(cell, Point) and not cell.is_empty else None for cell in table.frame.geometry]
        if any(points):
            x, y = ([as_text(getattr(point, axis, None)) for point in points] for axis in "xy")
            table.frame, table.from_points = table.frame.assign(x=x, y=y), True


def _released(table: Table, roles: Roles, found: Findings) -> np.ndarray:
    titles = roles.take("released", required=False)
    if not titles:
        fates = [title for title in table.frame if fold(title) in _FATES and "released" not in roles.named]
        if fates:
            table.notes.append(
                f"{table.name}: every animal counts as released, whatever '{fates[0]}' says. If some died or were "
                "kept, add a column 'released' with yes or no; otherwise mortality is overestimated."
            )
        elif close := roles.near_miss("released"):
            table.notes.append(
                f"{table.name}: every animal counts as released, and '{close}' as a covariate. If it says whether "
                f'the animal was released, set columns = {{ released = "{close}" }}.'
            )
        return np.ones(len(table.frame), dtype=bool)
    cells, missing = table.frame[titles[0]], table.missing(titles[0])
    words = cells.str.lower()
    if (wrong := ~words.isin(YES | NO) & ~missing).any():
        found.problems.append(
            f"{table.where(cells.index[wrong])}: '{titles[0]}' must be yes or no (or 1 or 0), not "
            f'{quoted(cells[wrong])}. If the column means something else, set columns = {{ released = "" }}.'
        )
    elif missing.any():
        table.notes.append(f"{table.where(cells.index[missing])}: '{titles[0]}' is empty, which counts as released.")
    return ~words.isin(NO).to_numpy()


def place(rows: Rows, landscape: Landscape, rules: Rules, found: Findings) -> None:
    """Give each capture the site that holds its coordinates. Those outside leave, as a problem or with a note."""
    core, crs = rows.core, rows.table.crs
    x, y = core.x.to_numpy(), core.y.to_numpy()
    try:
        names, distances = locate(landscape, x, y, crs=crs, snap=rules.snap)
    except InputError as error:
        raise InputError(*(f"{rows.table.name}: {problem}" for problem in error.problems)) from error
    site = pd.Series(names, index=core.index, dtype=object)
    outside = site.isna().to_numpy()
    if (near := ~outside & (distances > 0)).any():
        found.notes.append(
            f"{rows.where(core[near])}: moved {counted(near.sum(), 'capture')} into the nearest site, by up to "
            f"{distances[near].max():.3g} m."
        )
    if outside.any():
        low, high = distances[outside].min(), distances[outside].max()
        gap = f"{low:,.1f} m" if low == high else f"{low:,.1f} to {high:,.1f} m"
        what = f"{counted(outside.sum(), 'capture')} outside every site, {gap} from the nearest"
        cause = explain_offset(landscape, x[outside], y[outside], crs=crs)
        if rules.outside == "drop" and not outside.all():
            found.notes.append(f"{rows.where(core[outside])}: dropped {what}. {cause}".rstrip())
        else:
            found.problems.append(
                f"{rows.where(core[outside])}: {what}. {cause}{' ' if cause else ''}Correct the coordinates or their "
                "'crs', or under [data] set snap = METRES to use the nearest site, or outside = \"drop\"."
            )
    rows.core = core.assign(site=site).drop(columns=["x", "y"])[~outside]
    if rows.core.site.nunique() == 1 and core.x.nunique() > 1:
        found.notes.append(
            f"{rows.table.name}: all its coordinates lie in one site, and moves within a site are not used. To use "
            "them, cut the site into cells: set cell = METRES beside the name of the sites' file."
        )
