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
from fem_diffusion.census import positions, storage
from fem_diffusion.census.dispersal.connectivity import Connectivity, distance_weights, link_matrix
from fem_diffusion.census.options import between, by_table, numbers
from fem_diffusion.census.results import CensusResult
from fem_diffusion.census.titles import AXES, NAMES, drop_row_numbers
from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.paths import local_file
from fem_diffusion.readers.tables import LAYER_SUFFIXES, TABLE_KEYS, Table, read_table
from fem_diffusion.readers.tables.cells import is_numeral
from fem_diffusion.readers.tables.grid import Grid, is_comment, named_table
from fem_diffusion.readers.tables.text import decode, read_delimited
from fem_diffusion.readers.tables.workbook import is_workbook, read_sheet

WORDS = ("ring", "chain", "island", "lattice:ROWSxCOLUMNS", "torus:ROWSxCOLUMNS")
_ENDS = (("from", "to"), ("source", "target"), ("origin", "destination"), ("site1", "site2"), ("site_a", "site_b"))
ESTIMATE = "estimate"
"""As a scale, it asks for the best one."""
Options = Mapping[str, Mapping[str, Any]] | None


class Given(NamedTuple):
    """A matrix as it came, before its conditions are checked."""

    matrix: np.ndarray
    sites: Sequence[str] | None
    name: str
    notes: Sequence[str] = ()
    distances: bool | None = None
    """Whether it holds distances, if that is known. They may include those of sites that were not counted."""


def resolve_connectivity(
    source: Any,
    sites: Sequence[str] | int | None,
    *,
    sizes: Any = None,
    scale: float | str | None = None,
    kernel: str = "exponential",
    options: Options = None,
) -> Connectivity:
    """A `Connectivity` in the order of `sites`, which may also be only their number, or unknown."""
    names, count = _names_and_count(sites)
    given = read_given(source, sites, options)
    if isinstance(given, Connectivity):
        if sizes is None and scale is None:
            order, notes = _order(Given(given.matrix, given.sites, given.name), names, count)
            return replace(given._ordered(order, names or given.sites or ()), notes=(*given.notes, *notes))
        if given.sizes is not None:
            raise InputError(f"{given.name}: has its own sizes. Leave out `sizes` and `scale`.")
        given = Given(given.matrix, given.sites, given.name, given.notes, distances=False)
    order, notes = _order(given, names, count)
    matrix = given.matrix[np.ix_(order, order)]
    name = given.name
    if scale is not None:
        _check_scalable(given)
        if isinstance(scale, str) and scale == ESTIMATE:
            raise InputError(f"{name}: only the state-space method for one species can estimate the scale. Give one.")
        length = between("scale", scale, 0)
        matrix = distance_weights(matrix, length, kernel, name)
        name = f"{name} ({kernel} kernel, scale {length:g})"
    elif given.distances or (_may_be_distances(matrix) and _is_direct(matrix) and matrix.max() > 1):
        raise InputError(
            f"{name}: gives distances, so it needs the scale of dispersal (--scale): in metres for positions, else in "
            "the distances' unit, or 'estimate'. If these are weights of links, divide them all by the largest."
        )
    labels = names or given.sites
    built = Connectivity.from_matrix(matrix, sites=labels, sizes=read_sizes(sizes, labels), name=name)
    return replace(built, notes=(*given.notes, *notes, *built.notes))


def read_given(source: Any, sites: Sequence[str] | int | None, options: Options) -> Given | Connectivity:
    """What a word, a file, an array or a result holds. It can be resolved any number of times."""
    reading = by_table(options, {"sites": positions.KEYS})["sites"]
    if isinstance(source, str | os.PathLike) and hdf5.is_hdf5(source):
        return _saved(source)
    if isinstance(source, CensusResult):
        source = getattr(source, "connectivity", source)
    if isinstance(source, Given | Connectivity):
        return source
    names, count = _names_and_count(sites)
    if isinstance(source, str) and (built := _from_word(source.strip().lower(), count)):
        return Given(built.matrix, None, built.name, distances=False)
    if isinstance(source, str | os.PathLike):
        if not Path(source).suffix and not os.path.lexists(source):
            raise InputError(
                f"The connectivity '{source}' is neither a file nor a layout. {suggest(str(source), WORDS)}"
            )
        return _from_file(source, names, reading)
    if not isinstance(source, pd.DataFrame | Mapping):
        return Given(_square(numbers("The connectivity", source), "the matrix"), None, "the matrix")
    if isinstance(source, pd.DataFrame) and sorted(map(str, source.index)) == sorted(map(str, source.columns)):
        frame = source.rename(index=str, columns=str)
        return Given(numbers("The connectivity", frame.loc[frame.columns]), list(frame.columns), "the matrix")
    return _from_table(read_table(source, name="the connectivity", options=reading), names, reading)


def gives_distances(given: Given | Connectivity) -> bool:
    """Whether a scale applies: to positions, and to a matrix that looks like distances and not like weights."""
    if isinstance(given, Connectivity):
        return False
    if given.distances is not None:
        return given.distances
    matrix = given.matrix
    if matrix.max() <= 1:  # shares of dispersers sum to at most 1
        return _may_be_distances(matrix) and _is_direct(matrix) and bool(matrix.sum(axis=1).max() > 1.01)
    coincident = np.where(np.eye(len(matrix)), matrix, np.maximum(matrix, 1e-9))  # two sites may share a place
    return _may_be_distances(matrix) or (_may_be_distances(coincident) and _is_direct(coincident))


def read_kernel_distances(source: Any, sites: tuple[str, ...], options: Options) -> Given:
    """The distances between these sites, for a kernel whose scale is to be estimated."""
    given = read_given(source, sites, options)
    if isinstance(given, Connectivity):
        given = Given(given.matrix, given.sites, given.name, distances=False)
    _check_scalable(given)
    order, notes = _order(given, sites, len(sites))
    matrix = given.matrix[np.ix_(order, order)]
    distance_weights(matrix, 1.0, "exponential", given.name)  # refuses what cannot be distances
    if len(np.unique(matrix[matrix > 0].round(9))) < 3:
        raise InputError(f"{given.name}: has fewer than 3 different distances, too few to estimate a scale. Give one.")
    return Given(matrix, sites, given.name, (*given.notes, *notes), distances=True)


def _check_scalable(given: Given) -> None:
    if given.distances is False:
        raise InputError(f"{given.name}: gives no positions or distances, so it has no scale. Leave out the scale.")


def _names_and_count(sites: Sequence[str] | int | None) -> tuple[tuple[str, ...] | None, int | None]:
    if sites is None or isinstance(sites, int):
        return None, sites
    return tuple(sites), len(sites)


def read_sizes(source: Any, sites: Sequence[str] | None) -> Any:
    """Sizes in the order of `sites`, from a list, a map from site, or a table `site, size`."""
    name = "sizes"
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        table = read_table(source, name=name, expect=("site", "size", "area"))
        ids = _distinct(table, table.column(*NAMES["site"]))
        name = table.name
        source = dict(zip(ids, table.numbers(table.column("size", "area")), strict=True))
    if not isinstance(source, Mapping | pd.Series):
        return source
    known = {str(site): size for site, size in source.items()}
    if missing := [site for site in sites or () if site not in known]:
        raise InputError(f"{name}: has no size for {quoted(missing)}. Give one for each site.")
    return [known[site] for site in sites or known]


def _saved(path: str | os.PathLike[str]) -> Connectivity:
    """That of a saved link or fit."""
    with storage.opened(path) as saved:
        found: Connectivity
        if "connectivity" in saved:
            found = storage.read(saved["connectivity"], [Connectivity])
        elif (kind := saved.attrs["type"]) == "Link":
            from fem_diffusion.census.link import Link  # it loads the finite elements

            found = storage.read(saved, [Link]).connectivity
        else:
            raise InputError(f"{path}: holds a {kind}, not a link. Give a file from `census link --out`.")
    return found


def _from_word(word: str, count: int | None) -> Connectivity | None:
    if grid := re.fullmatch(r"(lattice|torus)[: ](\d{1,6})[x×](\d{1,6})", word):
        return Connectivity.lattice(int(grid[2]), int(grid[3]), torus=grid[1] == "torus")
    if word not in ("ring", "chain", "island"):
        return None
    if count is None:
        raise InputError(f"Say how many patches the {word} has (--patches), or use Connectivity.{word}(patches).")
    built: Connectivity = getattr(Connectivity, word)(count)
    return built


def _from_file(source: str | os.PathLike[str], sites: tuple[str, ...] | None, reading: Mapping[str, Any]) -> Given:
    path = local_file(source, Path("."), max_bytes=limits.TABLE_BYTES)
    name = os.fspath(source)
    if (
        path.suffix.lower() not in LAYER_SUFFIXES
        and not reading.keys() & TABLE_KEYS
        and (bare := _from_bare(_grid(path, name)))
    ):
        return bare
    expect = [*NAMES["site"], *(title for titles in (*_ENDS, *AXES.values()) for title in titles)]
    return _from_table(read_table(source, options=reading, expect=expect), sites, reading)


def _from_table(table: Table, sites: tuple[str, ...] | None, reading: Mapping[str, Any]) -> Given:
    """A list of links, the sites' positions, or a matrix."""
    if ends := _pair(table, _ENDS):
        return _from_links(table, ends, sites)
    is_matrix = bool(sites) and set(sites or ()) <= set(table.frame)  # sites may be called x and y, or east and north
    if positions.has_positions(table, reading) and not is_matrix:
        notes: list[str] = []
        placed, distances = positions.read_distances(table, sites, notes, options=reading)
        return Given(distances, placed, table.name, notes, distances=True)
    return _from_labelled(table)


def _grid(path: Path, name: str) -> Grid:
    content = path.read_bytes()
    if is_workbook(content):
        return read_sheet(path, name, sheet=None, expected=frozenset(), topic=("connect", "matrix"))
    return read_delimited(decode(content, name, []), name, separator=None, expected=frozenset())


def _from_bare(grid: Grid) -> Given | None:
    """A square of numbers with no header, as numpy.savetxt writes it."""
    rows = {number: row for number, row in zip(grid.numbers, grid.rows, strict=True) if not is_comment(row)}
    if not rows or any(len(row) != len(rows) for row in rows.values()):
        return None
    if not all(map(is_numeral, next(iter(rows.values())))):
        return None
    frame = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)
    table = named_table(grid.name, frame, [f"column {i + 1}" for i in range(len(rows))], [])
    table.separator = grid.separator
    return Given(np.column_stack([table.numbers(title) for title in table.frame]), None, grid.name)


def _from_labelled(table: Table) -> Given:
    """A matrix under a header of sites, with or without the sites in its first column."""
    if len(table.frame.columns) == len(table.frame) + 2:
        drop_row_numbers(table)
    titles = list(table.frame)
    labelled = len(titles) == len(table.frame) + 1
    if not labelled and len(titles) != len(table.frame):
        raise InputError(
            f"{table.name}: has {len(table.frame)} rows and {len(titles)} columns. Give a square matrix, a list of "
            f"links (from, to, weight) or the sites' positions (site, x, y). {positions.NAME_THEM}"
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
    return Given(matrix, sites, table.name, table.notes)


def _from_links(table: Table, ends: tuple[str, str], sites: tuple[str, ...] | None) -> Given:
    drop_row_numbers(table)
    pairs = list(zip(*(table.ids(end) for end in ends), strict=True))
    others = [title for title in table.frame if title not in (*ends, "unnamed")]
    title = table.find("weight", "share", "strength", "value") or (others[0] if len(others) == 1 else None)
    if title and "dist" in title.casefold():
        raise InputError(f"{table.name}: '{title}' holds distances. Give them as a square matrix, or give weights.")
    weights = table.numbers(title) if title else np.ones(len(pairs))
    listed = set(pairs)
    directed = any((to, origin) in listed for origin, to in pairs if origin != to)
    links = [(*pair, weight) for pair, weight in zip(pairs, weights, strict=True)]
    matrix, names = link_matrix(links, sites, directed, table.name)
    way = "one way, since some are listed in both directions" if directed else "both ways"
    return Given(matrix, names, table.name, [*table.notes, f"{table.name}: each link runs {way}."], distances=False)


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


def _may_be_distances(matrix: np.ndarray) -> bool:
    """Whether the diagonal is 0, and the other entries are above 0, the same both ways and not all equal."""
    apart = matrix[~np.eye(len(matrix), dtype=bool)]
    if matrix.diagonal().any() or not len(apart) or apart.min() <= 0:
        return False
    return bool(apart.max() > apart.min() and np.allclose(matrix, matrix.T, rtol=5e-3))


def _is_direct(matrix: np.ndarray) -> bool:
    """Whether no entry exceeds a detour through a third site."""
    detours = (matrix[:, [k]] + matrix[k] for k in range(min(len(matrix), 50)))
    return all((matrix <= 1.05 * detour).all() for detour in detours)


def _order(given: Given, sites: tuple[str, ...] | None, count: int | None) -> tuple[np.ndarray, list[str]]:
    """The patch of each site: by name where both have names, else by position."""
    patches = len(given.matrix)
    names = given.sites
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
    if not sites or given.name == "island":
        return np.arange(patches), []
    return np.arange(patches), [f"{given.name}: the sites stand in the order {listing(sites)}."]
