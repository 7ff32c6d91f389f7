"""Sites that are known only by the distances between them."""

import re
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.geometry import embedding
from fem_diffusion.geometry.planar import Floats, Ints
from fem_diffusion.notes import assumption
from fem_diffusion.readers.field.ids import loose
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.maps.placing import metres
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import fold, number
from fem_diffusion.readers.tables.units import LENGTH_UNITS, unit_of
from fem_diffusion.text import counted

KEYS = ("unit", "misfit")
_MISFIT = 0.1
"""The share of a distance by which it may be off, beyond its rounding, as paced or scaled distances are."""
_MOST_SITES = 1_000
_EMPTY = ("-", "–", "—", "x", "X", "*", ".")


@dataclass(frozen=True, eq=False)
class Distances:
    """A table of distances, in its own unit."""

    sites: pd.DataFrame
    """The column `site`, and any that are not distances."""
    pairs: Ints
    lengths: Floats
    unit: str | None


def is_distances(table: Table) -> bool:
    """Whether a table is a matrix of distances, or has two columns of sites and one of the distance between them."""
    return bool(_matrix_columns(table) or _pair_columns(table))


def has_no_diagonal(table: Table) -> bool:
    """Whether such a table has 0 or nothing from each site to itself, as one of correlations has not."""
    return not any(number(table.frame[title].iloc[row]) > 0 for title, row in _matrix_columns(table).items())


def site_ids(table: Table) -> pd.Series:
    """The sites of such a table."""
    if _matrix_columns(table):
        return table.frame[_id_column(table)]
    return table.frame[_pair_columns(table)[:2]].stack().drop_duplicates()


def _as_heading(name: object) -> str:
    """A site's id as headings are compared. R puts an X before a number."""
    return re.sub(r"^x(?=\d)", "", fold(loose(str(name))))


def _id_column(table: Table) -> str:
    """The column of a matrix whose first cells are found among the headings."""
    headings = set(map(_as_heading, table.frame))
    top = table.frame.head(20)
    others = [title for title in top if top[title].is_unique] or list(top)
    return max(others, key=lambda title: sum(_as_heading(cell) in headings for cell in top[title]))


def _matrix_columns(table: Table) -> dict[str, int]:
    """The row of the site that each column of a matrix is named after."""
    if not len(table.frame) or 0.8 * len(table.frame) > table.frame.shape[1]:
        return {}
    first = _id_column(table)
    rows = {_as_heading(cell): row for row, cell in enumerate(table.frame[first])}
    columns = {title: rows[name] for title in table.frame if title != first and (name := _as_heading(title)) in rows}
    return columns if len(rows) == len(table.frame) and len(columns) >= max(2, 0.8 * len(rows) - 1) else {}


def _pair_columns(table: Table) -> list[str]:
    """The two columns of sites and that of the distance, in a table with one row a pair."""
    lengths = [title for title in table.frame if fold(title).startswith("dist")]
    others = [title for title in table.frame if title not in (*lengths, "unnamed")][:10]
    for one, other in combinations(others if len(lengths) == 1 else [], 2):
        ids = set(table.frame[one])
        partners = set(table.frame[other])
        shared = len(ids & partners - {""}) >= max(1, len(ids | partners) / 2 - 1)
        if shared and not table.frame.duplicated([one, other]).any():
            return [one, other, *lengths]
    return []


def _read(table: Table) -> Distances:
    if columns := _matrix_columns(table):
        first = _id_column(table)
        table.frame = table.frame.assign(**{title: table.frame[title].replace(list(_EMPTY), "") for title in columns})
        cells = np.column_stack([table.numbers(title, missing=True) for title in columns])
        row, column = np.nonzero(~np.isnan(cells))
        pairs = np.column_stack([row, np.array(list(columns.values()))[column]])
        sites = table.frame.drop(columns=[first, *columns]).assign(site=table.ids(first))
        return Distances(sites, pairs, cells[row, column], unit_of(first))
    one, other, title = _pair_columns(table)
    codes, ids = pd.factorize(np.column_stack([table.ids(one), table.ids(other)]).ravel())
    lengths = table.numbers(title, missing=True).to_numpy()
    sites = pd.DataFrame({"site": ids}, index=range(1, len(ids) + 1), dtype=object)
    return Distances(sites, codes.reshape(-1, 2)[~np.isnan(lengths)], lengths[~np.isnan(lengths)], unit_of(title))


def place_sites(table: Table, keys: Keys) -> Table:
    """A table of `site, x, y` that has the table's distances, as nearly as a plane allows."""
    given = _read(table)
    name = table.name
    ids = given.sites["site"].to_numpy()
    limits.check(len(ids), _MOST_SITES, where=name, what="sites", mend="Give their coordinates instead.")
    pairs, lengths = _between_sites(given, name)
    if not len(pairs) or not embedding.is_rigid(len(ids), pairs):
        least = ids[np.argmin(np.bincount(pairs.ravel(), minlength=len(ids)))]
        raise InputError(
            f"{name}: too many distances are missing to fix the sites' places, above all for '{least}'. Give each "
            "site its distance to at least three others, or give coordinates."
        )
    unit = keys.choice("unit", LENGTH_UNITS) or given.unit or unit_of(name.rpartition(".")[0]) or "m"
    rounding = next(
        (step for step in (100, 10, 5, 1, 0.1, 0.01) if np.allclose(lengths / step, np.round(lengths / step))), 0
    )
    scale = LENGTH_UNITS.get(unit, 1.0)
    rounding = min(rounding, lengths.min() / 10) * scale
    lengths = lengths * scale
    rank = np.argsort(np.argsort(ids))  # So that the layout does not depend on the order of the rows.
    points = embedding.embed(len(ids), rank[pairs], lengths)[rank]
    fitted = np.hypot(*(points[pairs[:, 0]] - points[pairs[:, 1]]).T)
    misfit = np.abs(fitted - lengths)
    allowed = keys.size("misfit") or rounding + _MISFIT * lengths
    worst = int(np.argmax(misfit))
    if (misfit > allowed).any():
        raise InputError(
            f"{name}: its distances fit no plane. In the best layout {quoted(ids[pairs[worst]])} are "
            f"{metres(fitted[worst])} apart, and not {metres(lengths[worst])}. Look for a mistyped one. They must be "
            "straight lines from centre to centre, not between edges or along a path. To accept the layout, set "
            f"misfit = {np.ceil(misfit[worst]):g} (metres) beside the file's name."
        )
    table.notes.append(
        f"{name}: placed {counted(len(ids), 'site')} in the plane from the distances between their centres, read in "
        f"{unit}. The worst misfit is {metres(round(misfit[worst], 3))}, between {quoted(ids[pairs[worst]])}. "
        "North is unknown, so the direction of any drift means nothing."
    )
    if unknown := len(ids) * (len(ids) - 1) // 2 - len(np.unique(np.sort(pairs, axis=1), axis=0)):
        table.notes.append(
            assumption(
                f"{name}: {counted(unknown, 'pair')} of sites have no distance, so other layouts may fit as well. "
                "Look at this one with `check --plot`."
            )
        )
    x, y = ([f"{value:.6f}" for value in axis] for axis in points.T)
    for title in given.sites.columns.drop("site"):  # Their decimal mark may not be that of x and y.
        if table.loose_numbers(title).notna().any():
            numbers = table.loose_numbers(title)
            given.sites[title] = given.sites[title].mask(numbers.notna(), numbers.map("{:.12g}".format))
    return replace(table, frame=given.sites.assign(x=x, y=y), decimal=".")


def _between_sites(given: Distances, name: str) -> tuple[Ints, Floats]:
    """The distances between different sites. A triangle of zeros is the empty half of a matrix."""
    ids = given.sites["site"].to_numpy()
    pairs = given.pairs
    lengths = given.lengths
    itself = pairs[:, 0] == pairs[:, 1]
    if lengths[itself].any():
        site = ids[pairs[itself & (lengths != 0)][0, 0]]
        raise InputError(f"{name}: the distance from '{site}' to itself is not 0. Give distances, or x and y.")
    kept = ~itself
    for half in (pairs[:, 0] < pairs[:, 1], pairs[:, 0] > pairs[:, 1]):
        kept &= ~half | lengths[half].any()
    if (wrong := kept & (lengths <= 0)).any():
        raise InputError(
            f"{name}: the distance between {quoted(ids[pairs[wrong][0]])} is not above 0. Correct it, or leave it "
            "empty if it is unknown."
        )
    return pairs[kept], lengths[kept]
