"""A connectivity as users give it, by a word, a file or an array, matched to the sites of their counts."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fem_diffusion import hdf5, limits
from fem_diffusion.census.counts import NAMES
from fem_diffusion.census.dispersal.connectivity import Connectivity, distance_weights, link_matrix
from fem_diffusion.census.dispersal.options import numbers
from fem_diffusion.census.results import CensusResult, load_result
from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.paths import local_file
from fem_diffusion.readers.tables import LAYER_SUFFIXES, Table, read_table
from fem_diffusion.readers.tables.cells import is_numeral
from fem_diffusion.readers.tables.grid import Grid, is_comment, named_table
from fem_diffusion.readers.tables.text import decode, read_delimited
from fem_diffusion.readers.tables.workbook import is_workbook, read_sheet

WORDS = ("ring", "chain", "island", "lattice:ROWSxCOLUMNS", "torus:ROWSxCOLUMNS")
_ENDS = (("from", "to"), ("source", "target"), ("origin", "destination"), ("site1", "site2"), ("site_a", "site_b"))
_PLACES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("easting", "northing"))


class _Given(NamedTuple):
    """A matrix as it came, before its conditions are checked."""

    matrix: np.ndarray
    sites: Sequence[str] | None
    name: str
    notes: Sequence[str] = ()
    distances: bool = False
    """Whether it is known to hold distances, which may include those of sites that were not counted."""


def resolve_connectivity(
    source: Any,
    sites: Sequence[str] | int | None,
    *,
    sizes: Any = None,
    scale: float | None = None,
    kernel: str = "exponential",
) -> Connectivity:
    """A `Connectivity` in the order of `sites`, which may also be only their number, or unknown."""
    names = None if sites is None or isinstance(sites, int) else tuple(sites)
    count = sites if isinstance(sites, int) else len(names) if names else None
    if isinstance(source, str | os.PathLike) and hdf5.is_hdf5(source):
        source = _saved(source)
    source = source.connectivity if isinstance(source, CensusResult) and hasattr(source, "connectivity") else source
    if isinstance(source, Connectivity) and sizes is None and scale is None:
        order, notes = _order(_Given(source.matrix, source.sites, source.name), names, count)
        return replace(source._ordered(order, names or source.sites or ()), notes=(*source.notes, *notes))
    given = _given(source, names, count)
    order, notes = _order(given, names, count)
    matrix, name = given.matrix[np.ix_(order, order)], given.name
    if scale is not None:
        matrix, name = distance_weights(matrix, scale, kernel, name), f"{name} ({kernel} kernel, scale {scale:g})"
    elif given.distances or _like_distances(matrix):
        raise InputError(
            f"{name}: gives distances, so it needs the scale of dispersal in the same unit (--scale). If these are "
            "weights of links, divide them all by the largest."
        )
    labels = names or given.sites
    built = Connectivity.from_matrix(matrix, sites=labels, sizes=read_sizes(sizes, labels), name=name)
    return replace(built, notes=(*given.notes, *notes, *built.notes))


def read_sizes(source: Any, sites: Sequence[str] | None) -> Any:
    """Sizes in the order of `sites`, from a list, a map from site, or a table `site, size`."""
    name = "sizes"
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        table = read_table(source, name=name, expect=("site", "size", "area"))
        ids, name = _distinct(table, table.column(*NAMES["site"])), table.name
        source = dict(zip(ids, table.numbers(table.column("size", "area")), strict=True))
    if not isinstance(source, Mapping | pd.Series):
        return source
    known = {str(site): size for site, size in source.items()}
    if missing := [site for site in sites or () if site not in known]:
        raise InputError(f"{name}: has no size for {quoted(missing)}. Give one for each site.")
    return [known[site] for site in sites or known]


def _saved(path: str | os.PathLike[str]) -> Any:
    if not hasattr(result := load_result(path), "connectivity"):
        raise InputError(f"{path}: holds a {type(result).__name__}, not a link. Give a file from `census link --out`.")
    return result


def _given(source: Any, sites: tuple[str, ...] | None, count: int | None) -> _Given:
    if isinstance(source, Connectivity):
        if source.sizes is not None:
            raise InputError(f"{source.name}: has its own sizes. Leave out `sizes` and `scale`.")
        return _Given(source.matrix, source.sites, source.name, source.notes)
    if isinstance(source, str) and (built := _from_word(source.strip().lower(), count)):
        return _Given(built.matrix, None, built.name)
    if isinstance(source, str | os.PathLike):
        if not Path(source).suffix and not os.path.lexists(source):
            raise InputError(
                f"The connectivity '{source}' is neither a file nor a layout. {suggest(str(source), WORDS)}"
            )
        return _from_file(source, sites)
    if not isinstance(source, pd.DataFrame):
        return _Given(_square(numbers("The connectivity", source), "the matrix"), None, "the matrix")
    if source.shape[0] == source.shape[1] and set(map(str, source.index)) == set(map(str, source.columns)):
        frame = source.rename(index=str, columns=str)
        return _Given(numbers("The connectivity", frame.loc[frame.columns]), list(frame.columns), "the matrix")
    table = read_table(source, name="the connectivity")
    return _from_list(table, sites) or _from_labelled(table)


def _from_word(word: str, count: int | None) -> Connectivity | None:
    if grid := re.fullmatch(r"(lattice|torus)[: ](\d{1,6})[x×](\d{1,6})", word):
        return Connectivity.lattice(int(grid[2]), int(grid[3]), torus=grid[1] == "torus")
    if word not in ("ring", "chain", "island"):
        return None
    if count is None:
        raise InputError(f"Say how many patches the {word} has (--patches), or use Connectivity.{word}(patches).")
    built: Connectivity = getattr(Connectivity, word)(count)
    return built


def _from_file(source: str | os.PathLike[str], sites: tuple[str, ...] | None) -> _Given:
    path, name = local_file(source, Path("."), max_bytes=limits.TABLE_BYTES), os.fspath(source)
    if path.suffix.lower() not in LAYER_SUFFIXES and (bare := _from_bare(_grid(path, name))):
        return bare
    table = read_table(source, expect=[*NAMES["site"], *(title for pair in _ENDS + _PLACES for title in pair)])
    return _from_list(table, sites) or _from_labelled(table)


def _grid(path: Path, name: str) -> Grid:
    content = path.read_bytes()
    if is_workbook(content):
        return read_sheet(path, name, sheet=None, expected=frozenset(), topic=("connect", "matrix"))
    return read_delimited(decode(content, name, []), name, separator=None, expected=frozenset())


def _from_bare(grid: Grid) -> _Given | None:
    """A square of numbers with no header, as numpy.savetxt writes it."""
    rows = {number: row for number, row in zip(grid.numbers, grid.rows, strict=True) if not is_comment(row)}
    if not rows or any(len(row) != len(rows) for row in rows.values()):
        return None
    if not all(map(is_numeral, next(iter(rows.values())))):
        return None
    frame = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)
    table = named_table(grid.name, frame, [f"column {i + 1}" for i in range(len(rows))], [])
    table.separator = grid.separator
    return _Given(np.column_stack([table.numbers(title) for title in table.frame]), None, grid.name)


def _from_labelled(table: Table) -> _Given:
    """A matrix under a header of sites, with or without the sites in its first column."""
    titles = list(table.frame)
    labelled = len(titles) == len(table.frame) + 1
    if not labelled and len(titles) != len(table.frame):
        raise InputError(
            f"{table.name}: has {len(table.frame)} rows and {len(titles)} columns. Give a square matrix, a list of "
            "links (from, to, weight) or the sites' positions (site, x, y)."
        )
    sites = titles[labelled:]
    matrix = np.column_stack([table.numbers(title) for title in sites])
    rows = _distinct(table, titles[0]) if labelled else sites
    if set(rows) == set(sites):
        matrix = matrix[[rows.index(site) for site in sites]]
    elif _automatic(sites):
        sites = rows
    elif not _automatic(rows):
        odd = quoted(sorted(set(rows) ^ set(sites)))
        raise InputError(f"{table.name}: its rows and columns name different sites ({odd}). Spell them alike.")
    return _Given(matrix, sites, table.name, table.notes)


def _from_list(table: Table, sites: tuple[str, ...] | None) -> _Given | None:
    """A list of links, or of positions."""
    if ends := _pair(table, _ENDS):
        pairs = list(zip(*(table.ids(end) for end in ends), strict=True))
        others = [title for title in table.frame if title not in (*ends, "unnamed")]
        title = table.find("weight", "share", "strength", "value") or (others[0] if len(others) == 1 else None)
        if title and "dist" in title.casefold():
            raise InputError(f"{table.name}: '{title}' holds distances. Give them as a square matrix, or give weights.")
        weights = table.numbers(title) if title else np.ones(len(pairs))
        directed = any(pair[::-1] in known for known in [set(pairs)] for pair in pairs if pair[0] != pair[1])
        links = [(*pair, weight) for pair, weight in zip(pairs, weights, strict=True)]
        matrix, names = link_matrix(links, sites, directed, table.name)
        way = "one way, since some are listed in both directions" if directed else "both ways"
        return _Given(matrix, names, table.name, [*table.notes, f"{table.name}: each link runs {way}."])
    if _pair(table, _PLACES) and table.find(*NAMES["site"]):
        from fem_diffusion.census.synchrony.sites import read_distances  # its package loads compiled kernels

        notes: list[str] = []
        placed, distances = read_distances(table, sites, notes)
        return _Given(distances, placed, table.name, notes, distances=True)
    return None


def _pair(table: Table, choices: Sequence[tuple[str, str]]) -> tuple[str, str] | None:
    found = ((table.find(one), table.find(other)) for one, other in choices)
    return next(((one, other) for one, other in found if one and other), None)


def _distinct(table: Table, column: str) -> list[str]:
    ids = table.ids(column)
    if (twice := ids.duplicated(keep=False)).any():
        raise InputError(f"{table.where(ids.index[twice])}: {quoted(ids[twice])} is listed twice. Keep one row.")
    return list(ids)


def _square(matrix: np.ndarray, name: str) -> np.ndarray:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name}: has the shape {matrix.shape}. Give one row and one column for each patch.")
    return matrix


def _automatic(names: Sequence[str]) -> bool:
    """Whether these are the labels that a program gives by default: 0, 1, 2 or V1, V2, V3."""
    digits = [name.lstrip("VX") for name in names]
    return any(digits == [str(i + first) for i in range(len(names))] for first in (0, 1))


def _like_distances(matrix: np.ndarray) -> bool:
    """Whether all pairs have unequal, symmetric entries that never exceed a detour through a third site."""
    apart = matrix[~np.eye(len(matrix), dtype=bool)]
    if matrix.diagonal().any() or not len(apart) or apart.min() <= 0 or apart.max() <= max(1, apart.min()):
        return False
    detours = (matrix[:, [k]] + matrix[k] for k in range(min(len(matrix), 50)))
    return np.allclose(matrix, matrix.T) and all((matrix <= 1.05 * detour).all() for detour in detours)


def _order(given: _Given, sites: tuple[str, ...] | None, count: int | None) -> tuple[np.ndarray, list[str]]:
    """The patch of each site: by name where both have names, else by position."""
    patches, names = len(given.matrix), given.sites
    if sites and names and (set(sites) == set(names) or not _automatic(names) or given.distances):
        if missing := [site for site in sites if site not in names]:
            raise InputError(f"{given.name}: has no site {quoted(missing)}. {suggest(missing[0], names)}")
        if (extra := [site for site in names if site not in sites]) and not given.distances:
            raise InputError(
                f"{given.name}: there are no counts for {quoted(extra)}. Every patch that exchanges animals with the "
                "others must be counted. Add the counts, or take these sites out of the connectivity."
            )
        return np.array([list(names).index(site) for site in sites]), []
    if count not in (None, patches):
        raise InputError(f"{given.name}: has {patches} patches, but there are {count} sites. Give one for each site.")
    ordered = sites and given.name != "island"
    return np.arange(patches), [f"{given.name}: the sites stand in the order {listing(sites or ())}."] * bool(ordered)
